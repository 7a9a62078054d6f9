// The numbers that a population's sliders set.

import { element } from "./elements.js";

// Name, meaning, first value, least, most and step. With no step, the slider is logarithmic.
export const FIDUCIAL = [
  ["alpha", "Mass slope α", -3, -8, 4, 0.1],
  ["mu_m", "Peak mass (M☉)", 35, 20, 50, 0.5],
  ["sigma_m", "Peak width (M☉)", 5, 0.5, 15, 0.1],
  ["f_peak", "Peak weight", 0.001, 1e-6, 1],
  ["m_low", "Low taper at (M☉)", 10, 2, 60, 0.5],
  ["delta_m_low", "Low width (M☉)", 1, 0.1, 10],
  ["m_high", "High taper at (M☉)", 80, 30, 100, 1],
  ["delta_m_high", "High width (M☉)", 10, 1, 30, 0.5],
  ["beta_q", "Ratio slope β", 2, -4, 8, 0.1],
  ["mu_chi", "Spin mean", 0, 0, 1, 0.01],
  ["sigma_chi", "Spin width", 0.3, 0.01, 1, 0.01],
  ["f_iso", "Isotropic share", 0.5, 0, 1, 0.01],
  ["mu_u", "cos tilt mean", 1, -1, 1, 0.01],
  ["sigma_u", "cos tilt width", 0.5, 0.15, 2.5, 0.01],
  ["kappa", "Redshift slope κ", 3, -6, 10, 0.1],
  ["rate", "Rate at z = 0.2 (Gpc⁻³\u00a0yr⁻¹)", 28, 1, 100, 1],
];
export const SECOND_COMPONENT = [
  ["share", "Second: share of the local rate", 0.1, 0.01, 0.99, 0.01],
  ["second_mass", "Second: primary (M☉)", 60, 1.2, 150],
  ["second_ratio", "Second: mass ratio", 0.8, 0.1, 1, 0.01],
  ["second_width", "Second: width in ln m", 0.15, 0.03, 0.5, 0.01],
];
// For the catalogues' populations, whose first values come from the service: meaning, least and most.
const OF_CATALOGUES = {
  alpha: ["Mass slope, m^−α", -2, 8],
  alpha_1: ["Low slope, m^−α₁", -2, 8],
  alpha_2: ["High slope, m^−α₂", -2, 12],
  break_mass: ["Break at (M☉)", 20, 50],
  beta: ["Ratio slope β", -4, 8],
  mmin: ["Lightest (M☉)", 2, 10],
  mmax: ["Heaviest (M☉)", 60, 300],
  delta_m: ["Taper width (M☉)", 0, 10],
  lam: ["Peak weight", 0, 1],
  mpp: ["Peak mass (M☉)", 20, 50],
  sigpp: ["Peak width (M☉)", 0.5, 10],
  lam_0: ["Power law weight", 0, 1],
  lam_1: ["Low peak weight", 0, 1],
  mpp_1: ["Low peak (M☉)", 6, 20],
  sigpp_1: ["Low peak width (M☉)", 0.2, 5],
  mpp_2: ["High peak (M☉)", 25, 60],
  sigpp_2: ["High peak width (M☉)", 0.5, 10],
  mlow_1: ["Lightest primary (M☉)", 3, 10],
  delta_m_1: ["Primary taper (M☉)", 0, 10],
  mlow_2: ["Lightest secondary (M☉)", 2, 10],
  delta_m_2: ["Secondary taper (M☉)", 0, 10],
  alpha_chi: ["Spin shape α", 1, 10],
  beta_chi: ["Spin shape β", 1, 10],
  mu_chi: ["Spin mean", 0, 1],
  sigma_chi: ["Spin width", 0.01, 1],
  xi_spin: ["Aligned share", 0, 1],
  sigma_spin: ["cos tilt width", 0.1, 4],
  mu_spin: ["cos tilt mean", -1, 1],
  kappa: ["Redshift slope κ", -6, 10],
  rate: ["Rate at z = 0.2 (Gpc⁻³\u00a0yr⁻¹)", 1, 100],
};

// The sliders for one of the service's named populations.
export function slidersFor({ population, rate }) {
  const numbers = Object.assign({}, ...Object.values(population), { rate: rate.value });
  return Object.entries(numbers)
    .filter(([name]) => name in OF_CATALOGUES)
    .map(([name, first]) => [name, OF_CATALOGUES[name][0], first, ...OF_CATALOGUES[name].slice(1), "any"]);
}

// A logarithmic slider's position is the logarithm of its value, which has two significant digits.
export const isLogarithmic = (input) => input.dataset.scale === "logarithmic";
export const valueAt = (position) => +(10 ** position).toPrecision(2);

export class Sliders {
  // Each one's id is its name after the `prefix`.
  constructor(panel, prefix, settings) {
    this.sliders = settings.map(([name, label, first, least, most, step]) => {
      const shown = element("output");
      const position = step ? Number : Math.log10;
      const range = { type: "range", min: position(least), max: position(most), step: step ?? "any" };
      const input = panel.addField(prefix + name, name, label, { ...range, value: position(first) }, shown);
      if (!step) input.dataset.scale = "logarithmic";
      restoreAfterScrolling(input);
      const moved = () => (step ? +(+input.value).toPrecision(3) : valueAt(input.value));
      return { input, shown, read: () => (input.value === input.dataset.first ? first : moved()) };
    });
  }

  get values() {
    return Object.fromEntries(this.sliders.map(({ input, read }) => [input.name, read()]));
  }

  show(isInUse) {
    for (const { input, shown, read } of this.sliders) {
      input.parentNode.hidden = !isInUse;
      shown.value = input.ariaValueText = read();
    }
  }
}

// A touch moves a slider at once. If it turns out to be a scroll, the browser cancels it, and the value goes back.
function restoreAfterScrolling(input) {
  let before;
  input.addEventListener("pointerdown", () => (before = input.value));
  input.addEventListener("pointercancel", () => {
    input.value = before;
    input.dispatchEvent(new Event("input", { bubbles: true }));
  });
}
