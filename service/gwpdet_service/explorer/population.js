import { Chart, logAxis, logSpaced } from "./chart.js";
import { element, formatted } from "./elements.js";
import { Panel } from "./panel.js";
import { ask } from "./service.js";
import { FIDUCIAL, SECOND_COMPONENT, Sliders, slidersFor } from "./sliders.js";

const MASS_BINS = 69;
const DECADES = 6; // that the mass plot shows

// The black hole model of Callister, Essick & Holz (2024), in parts.
function fiducialParts({ mu_chi, sigma_chi, f_iso, mu_u, sigma_u, kappa, ...masses }) {
  return {
    mass: { model: "tapered_power_law_peak", ...masses },
    spin: { model: "truncated_normal", mu_chi, sigma_chi },
    tilt: { model: "isotropic_plus_normal", f_iso, mu_u, sigma_u },
    redshift: { model: "power_law", kappa },
  };
}

function withNumbers(population, numbers) {
  const moved = (part) => Object.fromEntries(Object.entries(part).map(([name, value]) => [name, numbers[name] ?? value]));
  return Object.fromEntries(Object.entries(population).map(([name, part]) => [name, moved(part)]));
}

// The same rise nearby, and past z = 1.9 the fall of Madau and Dickinson's star formation.
function continued({ redshift: { kappa }, ...parts }) {
  return { ...parts, redshift: { model: "madau_dickinson", gamma: kappa, kappa: +(kappa + 2.9).toFixed(4), z_peak: 1.9, z_max: 30 } };
}

// Beside a log-normal component with no spins.
function mixed(first, { share, second_mass, second_ratio, second_width }) {
  const mass = { model: "log_normal", m1: second_mass, m2: +(second_mass * second_ratio).toPrecision(3), sigma: second_width };
  return { mixture: [{ weight: +(1 - share).toFixed(2), ...first }, { weight: share, mass, redshift: first.redshift }] };
}

// The primary masses that hold a population, in solar masses.
function massRange(population) {
  const ends = (population.mixture ?? [population]).flatMap(({ mass }) =>
    mass.model === "log_normal" ? [-4, 4].map((widths) => mass.m1 * Math.exp(widths * mass.sigma)) : [2, 100, mass.mmax ?? 100],
  );
  return [Math.min(...ends), Math.max(...ends)];
}

function tableRow(name, { efficiency, sensitive_vt, expected_detections: count, model_error: error }) {
  const errors = error === null ? ["–"] : [`± ${formatted(error * count)}`, " ", `(${(100 * error).toFixed(1)}%)`];
  const cells = [efficiency, sensitive_vt, count].map((value) => element("td", {}, formatted(value)));
  const spans = errors.map((text) => (text === " " ? text : element("span", {}, text)));
  return element("tr", {}, element("th", { scope: "row" }, name), ...cells, element("td", {}, ...spans));
}

function fillTable(table, heading, rows, total) {
  const headings = [heading, "ξ", "VT (Gpc³ yr)", "Detections", "Model's error"].map((text) => element("th", { scope: "col" }, text));
  table.replaceChildren(element("thead", {}, element("tr", {}, ...headings)), element("tbody", {}, ...rows.map((row) => tableRow(...row))));
  if (rows.length > 1) table.append(element("tfoot", {}, tableRow("Total", total)));
  table.hidden = !rows.length;
}

export function populationPanel(runs, namedPopulations) {
  // A forecast sees past the end of a power law, so it always gets a rate that falls again.
  const turnsOver = () => isContinued.checked || runs.hasForecast;

  // The population in parts, and the shortest request that asks for it.
  function chosen() {
    const named = catalogues.find(({ name }) => name === start.value);
    const { rate, ...numbers } = sliders[start.value].values;
    let parts = named ? withNumbers(named.population, numbers) : fiducialParts(numbers);
    if (turnsOver()) parts = continued(parts);
    if (isMixed.checked) parts = mixed(parts, second.values);
    let stated = { population: JSON.stringify(parts) === JSON.stringify(named?.population) ? named.name : parts };
    if (!(named || turnsOver() || isMixed.checked)) stated = { hyperparameters: numbers };
    return { parts, body: { ...stated, rate: { value: rate, redshift: 0.2 }, ...runs.options() } };
  }

  async function totals(signal) {
    const { body } = chosen();
    panel.showCode("efficiency", body, (keywords) => `client.efficiency(${keywords})`);
    const answer = await ask("efficiency", body, signal);
    return () => {
      const { efficiency, sensitive_vt: vt, expected_detections: expected, z_max } = answer;
      Object.entries({ efficiency, vt, expected }).forEach(([id, value]) => (panel.find(`#${id}`).textContent = formatted(value)));
      panel.find("#meaning").textContent = [
        `ξ is the detected share of the mergers out to z = ${z_max}${answer.by_run ? ", as the runs' mean by observing time" : ""}.`,
        runs.hasForecast ? "A forecast sees past z = 1.9, so the rate goes on from there, and falls as star formation does." : "",
        vt ? `VT goes with the rate at z = 0, which is ${formatted(expected / vt)} Gpc⁻³ yr⁻¹ here: their product is the detections.` : "",
        answer.by_component ? "A component's ξ and VT are as if it were alone." : "",
      ].join(" ");
      const components = (answer.by_component ?? []).map((part, place) => [["First", "Second"][place], part]);
      fillTable(panel.find("#by-run"), "Run", Object.entries(answer.by_run ?? { [answer.model.name]: answer }), answer);
      fillTable(panel.find("#by-component"), "Component", components, answer);
      const advice = turnsOver() ? "" : " To count them, continue it to z = 30.";
      panel.succeeded(answer.notes, {
        z_max_truncates: `Over 1% of the detections would lie beyond z = ${z_max}, where this population ends.${advice}`,
        out_of_domain: `Some of the detections lie outside what the model was trained on: ${runs.limits}.`,
      });
    };
  }

  async function masses(signal) {
    const { parts, body } = chosen();
    const axis = logAxis("Primary source mass (M☉)", ...massRange(parts));
    const edges = logSpaced(...axis.range, MASS_BINS + 1);
    const { population, detected } = (await ask("efficiency", { ...body, mass_1_bins: edges }, signal)).mass_1_shares;
    const centres = edges.slice(1).map((edge, index) => Math.sqrt(edge * edges[index]));
    const [all, seen] = [population, detected].map((shares) => shares.map((share, index) => share / (edges[index + 1] - edges[index])));
    const top = Math.ceil(Math.log10(Math.max(...all, ...seen)));
    const describe = (index) =>
      `${formatted(centres[index])} M☉: ${formatted(all[index])} per M☉ of all mergers, ${formatted(seen[index])} per M☉ of those detected`;
    return () =>
      new Chart(panel.find("#masses"), axis, logAxis("Probability density (per M☉)", +`1e${top - DECADES}`, +`1e${top}`), 270)
        .line(centres, all, "colour-2", "All mergers")
        .line(centres, seen, "colour-3", "Detected")
        .readout(centres.length, 1, describe);
  }

  const panel = new Panel("population", { totals, masses });
  const addRow = (...content) => panel.form.append(element("div", { className: "wide" }, ...content));
  const catalogues = namedPopulations.filter(({ name }) => name.startsWith("gwtc"));
  const choices = catalogues.map(({ name }) => new Option(`${name.replace(/gwtc(\d+)_bbh/, "GWTC-$1's fit")} (${name})`, name));
  const start = element("select", { id: "start" }, new Option("Callister, Essick & Holz (2024)", "fiducial"), ...choices);
  start.dataset.first = "fiducial";
  const reset = element("button", { type: "button", id: "reset-sliders" }, "Reset");
  addRow(element("label", {}, "Start from ", start), reset);
  const sliders = { fiducial: new Sliders(panel, "", FIDUCIAL) };
  for (const named of catalogues) sliders[named.name] = new Sliders(panel, `${named.name}-`, slidersFor(named));
  const [isContinued, isMixed] = ["continued", "mixed"].map((id) => element("input", { type: "checkbox", id }));
  addRow(element("label", {}, isContinued, "Continue to z = 30, as star formation does"), element("label", {}, isMixed, "Add a second component"));
  const second = new Sliders(panel, "", SECOND_COMPONENT);

  panel.showFields = () => {
    Object.entries(sliders).forEach(([name, own]) => own.show(name === start.value));
    second.show(isMixed.checked);
    isContinued.parentNode.hidden = runs.hasForecast;
  };
  reset.addEventListener("click", () => {
    panel.form.querySelectorAll("[type=range]").forEach((input) => (input.value = input.dataset.first));
    isMixed.checked = isContinued.checked = false;
    isMixed.dispatchEvent(new Event("input", { bubbles: true }));
  });
  return panel;
}
