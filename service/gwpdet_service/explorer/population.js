import { Chart, logSpaced } from "./chart.js";
import { Panel, element, formatted, post, withModel } from "./panel.js";

// Name, meaning, first value, least, most and step. With no step, the slider is logarithmic.
const SLIDERS = [
  ["alpha", "Mass slope α", -3, -8, 4, 0.1],
  ["mu_m", "Peak mass", 35, 20, 50, 0.5],
  ["sigma_m", "Peak width", 5, 0.5, 15, 0.1],
  ["f_peak", "Peak weight", 0.001, 1e-6, 1],
  ["m_low", "Low taper at", 10, 2, 60, 0.5],
  ["delta_m_low", "Low width", 1, 0.1, 10],
  ["m_high", "High taper at", 80, 30, 100, 1],
  ["delta_m_high", "High width", 10, 1, 30, 0.5],
  ["beta_q", "Ratio slope β", 2, -4, 8, 0.1],
  ["mu_chi", "Spin mean", 0, 0, 1, 0.01],
  ["sigma_chi", "Spin width", 0.3, 0.01, 1, 0.01],
  ["f_iso", "Isotropic share", 0.5, 0, 1, 0.01],
  ["mu_u", "cos tilt mean", 1, -1, 1, 0.01],
  ["sigma_u", "cos tilt width", 0.5, 0.15, 2.5, 0.01],
  ["kappa", "Redshift slope κ", 3, -6, 10, 0.1],
  ["rate", "Rate, z = 0.2 (Gpc⁻³ yr⁻¹)", 28, 1, 100, 1],
];
const EDGES = logSpaced(2, 100, 61);

export function populationPanel() {
  const panel = new Panel("population", async () => {
    const { rate, ...hyperparameters } = Object.fromEntries(sliders.map((read) => read()));
    const body = withModel({ hyperparameters, rate: { value: rate, redshift: 0.2 } });
    panel.showCode("efficiency", body, (keywords) => `client.efficiency(${keywords})`);
    const answer = await post("efficiency", { ...body, mass_1_bins: EDGES });

    return () => {
      panel.find("#efficiency").textContent = formatted(answer.efficiency);
      panel.find("#vt").textContent = formatted(answer.sensitive_vt);
      panel.find("#expected").textContent = formatted(answer.expected_detections);
      panel.showNotes(answer.notes.map(({ message }) => message));
      const centres = EDGES.slice(1).map((edge, index) => Math.sqrt(edge * EDGES[index]));
      const density = (shares) => shares.map((share, index) => share / (EDGES[index + 1] - EDGES[index]));
      const mass = { label: "Primary source mass (M☉)", range: [2, 100], ticks: [2, 5, 10, 20, 50, 100], log: true };
      const share = { label: "Share per M☉", range: [1e-4, 1], ticks: [1e-4, 1e-3, 0.01, 0.1, 1], log: true };
      new Chart(panel.find("#masses"), mass, share, 280)
        .line(centres, density(answer.mass_1_shares.population), "first", "All mergers")
        .line(centres, density(answer.mass_1_shares.detected), "second", "Detected");
    };
  });

  const sliders = SLIDERS.map(([name, label, first, least, most, step]) => {
    const shown = element("output");
    const position = step ? Number : Math.log10;
    const range = { type: "range", title: name, min: position(least), max: position(most), step: step ?? 0.05 };
    const input = panel.addField(name, label, { ...range, value: position(first) }, shown);
    const read = () => {
      const value = step ? +input.value : +(10 ** input.value).toPrecision(2);
      shown.value = input.ariaValueText = value;
      return [name, value];
    };
    input.addEventListener("input", read);
    return read;
  });
  return panel;
}
