// Turning numbers into text, and text into numbers.

const SUPERSCRIPT_DIGITS = "⁰¹²³⁴⁵⁶⁷⁸⁹";
const LEAST_PROBABILITY = 1e-6; // the digits of a smaller one are the network's tail, which no injection tests

export function powerOfTen(exponent) {
  const digits = [...`${Math.abs(exponent)}`].map((digit) => SUPERSCRIPT_DIGITS[digit]);
  return `10${exponent < 0 ? "⁻" : ""}${digits.join("")}`;
}

// Three significant digits, or a whole number. The text has no space or hyphen at which a line could break.
export function formatted(value) {
  if (value === null) return "–";
  if (value === 0) return "0";
  if (value < 1e-3 || value >= 1e6) {
    const [digits, exponent] = value.toExponential(2).split("e");
    return `${digits}×${powerOfTen(+exponent)}`;
  }
  return value >= 999.5 ? Math.round(value).toLocaleString("en") : value.toPrecision(3);
}

export function formattedProbability(probability) {
  if (probability === null) return "No answer";
  if (probability < LEAST_PROBABILITY) return `Below\u00a0${powerOfTen(Math.log10(LEAST_PROBABILITY))}`;
  return formatted(probability);
}

export function percentage(fraction) {
  return `${(100 * fraction).toFixed(1)}%`;
}

// Text that is no number is sent as it is, so that the service's own message appears beside it.
export function typed(input) {
  const number = +input.value.replace(/[−–]/g, "-");
  return Number.isFinite(number) ? number : input.value;
}
