import { Chart, logSpaced } from "./chart.js";
import { element, formatted } from "./elements.js";
import { Panel } from "./panel.js";
import { ask } from "./service.js";

// Name, meaning, first value, least, most and step. With no step, the slider is logarithmic.
const SLIDERS = [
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
  ["rate", "Rate, z = 0.2 (Gpc⁻³ yr⁻¹)", 28, 1, 100, 1],
];
const SECOND_SLIDERS = [
  ["share", "Second: share of the local rate", 0.1, 0.01, 0.99, 0.01],
  ["second_mass", "Second: primary (M☉)", 60, 1.2, 150],
  ["second_ratio", "Second: mass ratio", 0.8, 0.1, 1, 0.01],
  ["second_width", "Second: width in ln m", 0.15, 0.03, 0.5, 0.01],
];
const MASS = { label: "Primary source mass (M☉)", range: [1, 200], ticks: [1, 2, 5, 10, 20, 50, 100, 200], log: true };
const SHARE = { label: "Share per M☉", range: [1e-4, 10], ticks: [1e-4, 1e-3, 0.01, 0.1, 1, 10], log: true };
const EDGES = logSpaced(...MASS.range, 70);

// The paper's model, beside a log-normal one with no spins.
function mixture({ mu_chi, sigma_chi, f_iso, mu_u, sigma_u, kappa, ...masses }, second) {
  const redshift = { model: "power_law", kappa };
  const first = {
    mass: { model: "tapered_power_law_peak", ...masses },
    spin: { model: "truncated_normal", mu_chi, sigma_chi },
    tilt: { model: "isotropic_plus_normal", f_iso, mu_u, sigma_u },
  };
  const m2 = +(second.second_mass * second.second_ratio).toPrecision(3);
  const mass = { model: "log_normal", m1: second.second_mass, m2, sigma: second.second_width };
  return { mixture: [{ weight: +(1 - second.share).toFixed(2), ...first, redshift }, { weight: second.share, mass, redshift }] };
}

function addSlider(panel, [name, label, first, least, most, step]) {
  const shown = element("output");
  const position = step ? Number : Math.log10;
  const range = { type: "range", title: name, min: position(least), max: position(most), step: step ?? "any" };
  const input = panel.addField(name, label, { ...range, value: position(first) }, shown);
  // A touch moves a slider at once. If it turns out to be a scroll, the browser cancels it, and the value goes back.
  let before;
  input.addEventListener("pointerdown", () => (before = input.value));
  input.addEventListener("pointercancel", () => {
    input.value = before;
    input.dispatchEvent(new Event("input", { bubbles: true }));
  });
  return () => {
    const value = step ? +input.value : +(10 ** input.value).toPrecision(2);
    shown.value = input.ariaValueText = value;
    return [name, value];
  };
}

export function populationPanel(runs) {
  const values = (readers) => Object.fromEntries(readers.map((read) => read()));

  function request() {
    const { rate, ...hyperparameters } = values(sliders);
    const population = isMixed.checked ? { population: mixture(hyperparameters, values(secondSliders)) } : { hyperparameters };
    return { ...population, rate: { value: rate, redshift: 0.2 }, ...runs.options() };
  }

  async function totals(signal) {
    const body = request();
    panel.showCode("efficiency", body, (keywords) => `client.efficiency(${keywords})`);
    const answer = await ask("efficiency", body, signal);
    return () => {
      panel.find("#efficiency").textContent = formatted(answer.efficiency);
      panel.find("#vt").textContent = formatted(answer.sensitive_vt);
      panel.find("#expected").textContent = formatted(answer.expected_detections);
      const components = (answer.by_component ?? []).map((part, place) => [["First component", "Second component"][place], part]);
      const rows = [...Object.entries(answer.by_run ?? { [answer.model.name]: answer }), ...components].map(([name, part]) => {
        const error = part.model_error === null ? null : part.model_error * part.expected_detections;
        return element("tr", {}, element("th", {}, name), ...[part.expected_detections, error].map((value) => element("td", {}, formatted(value))));
      });
      panel.find("tbody").replaceChildren(...rows);
      panel.showNotes(answer.notes, {
        z_max_truncates: "Over 1% of the detections would lie beyond z = 1.9, where this population ends.",
        out_of_domain: `Some of the population lies outside what the model was trained on: ${runs.limits}.`,
      });
    };
  }

  async function masses(signal) {
    const { population, detected } = (await ask("efficiency", { ...request(), mass_1_bins: EDGES }, signal)).mass_1_shares;
    const centres = EDGES.slice(1).map((edge, index) => Math.sqrt(edge * EDGES[index]));
    const [all, seen] = [population, detected].map((shares) => shares.map((share, index) => share / (EDGES[index + 1] - EDGES[index])));
    return () =>
      new Chart(panel.find("#masses"), MASS, SHARE, 280)
        .line(centres, all, "colour-2", "All mergers")
        .line(centres, seen, "colour-3", "Detected")
        .readout(centres.length, 1, (index) => `${formatted(centres[index])} M☉: ${formatted(all[index])} of all, ${formatted(seen[index])} of those detected`);
  }

  const panel = new Panel("population", [totals, masses]);
  const sliders = SLIDERS.map((slider) => addSlider(panel, slider));
  const isMixed = element("input", { type: "checkbox", id: "mixed" });
  const reset = element("button", { type: "button", id: "reset-sliders" }, "Reset");
  panel.form.append(element("div", { className: "wide" }, element("label", {}, isMixed, "Add a second component"), reset));
  const secondSliders = SECOND_SLIDERS.map((slider) => addSlider(panel, slider));

  panel.showFields = () => {
    values([...sliders, ...secondSliders]);
    SECOND_SLIDERS.forEach(([name]) => (panel.find(`#${name}`).parentNode.hidden = !isMixed.checked));
  };
  panel.form.addEventListener("input", panel.showFields);
  reset.addEventListener("click", () => {
    panel.form.querySelectorAll("[type=range]").forEach((input) => (input.value = input.dataset.first));
    isMixed.checked = false;
    isMixed.dispatchEvent(new Event("input", { bubbles: true }));
  });
  return panel;
}
