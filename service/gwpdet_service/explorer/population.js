import { Chart, logAxis, logSpaced, withDomain } from "./chart.js";
import { element } from "./elements.js";
import { POPULATION_WORDS, isCaution } from "./notes.js";
import { formatted } from "./numbers.js";
import { Panel } from "./panel.js";
import { required, titleOf } from "./runs.js";
import { ask } from "./service.js";
import { FIDUCIAL, SECOND_COMPONENT, Sliders, slidersFor } from "./sliders.js";
import { fillTable, modelError, rowsOfComponents, rowsOfRuns, rowsOfRunsAndTheirSum } from "./tables.js";

const MASS_BINS = 69;
const DECADES = 6; // that the mass plot shows
const TOTALS = [
  ["efficiency", "Fraction ξ"],
  ["vt", "VT (Gpc³ yr)"],
  ["expected", "Detections"],
];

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
  const steepening = Math.max(+(kappa + 2.9).toFixed(4), 0); // a rate that already falls faster keeps its slope
  return { ...parts, redshift: { model: "madau_dickinson", gamma: kappa, kappa: steepening, z_peak: 1.9, z_max: 30 } };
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

// What the figures mean, from any one of the answers.
function meaningOf({ z_max, sensitive_vt: vt, expected_detections: expected, by_run, by_component }) {
  return [
    "A year is one of the run's calendar, downtime included.",
    `ξ is the detected share of the mergers out to z = ${z_max}.`,
    by_run ? "For the real runs together, it is their mean by observing time." : "",
    vt ? `VT goes with the rate at z = 0, which is ${formatted(expected / vt)} Gpc⁻³ yr⁻¹ here: their product is the detections.` : "",
    by_component ? "A component's ξ and VT are as if it were alone." : "",
  ].join(" ");
}

const warningOf = (answer) => (answer.notes.some(isCaution) ? "See the notes" : "");

export function populationPanel(runs, namedPopulations) {
  // A forecast sees past the end of a power law, so it always gets a rate that falls again.
  const turnsOver = () => isContinued.checked || runs.hasForecast;

  // The population in parts, and the shortest request that asks for it in each observation.
  function chosen() {
    const named = catalogues.find(({ name }) => name === start.value);
    const { rate, ...numbers } = sliders[start.value].values;
    let parts = named ? withNumbers(named.population, numbers) : fiducialParts(numbers);
    if (turnsOver()) parts = continued(parts);
    if (isMixed.checked) parts = mixed(parts, second.values);
    const unchanged = namedPopulations.find(({ population }) => JSON.stringify(population) === JSON.stringify(parts));
    let stated = { population: unchanged?.name ?? parts };
    if (!(named || turnsOver() || isMixed.checked)) stated = { hyperparameters: numbers };
    const observations = required(runs.summed);
    const bodies = observations.map(({ options }) => ({ ...stated, rate: { value: rate, redshift: 0.2 }, ...options }));
    return { parts, observations, bodies };
  }

  // Runs differ in length, so beside a forecast the headline has each one's detections a year.
  function labelHeadline() {
    if (runs.hasForecast) {
      const caption = "Detections a year, for a merger rate that turns over near z\u00a0=\u00a01.9 and falls as star formation does";
      panel.labelHeadline(caption, runs.chosen.map(({ name }) => [`yearly-${name}`, titleOf(name)]));
    } else {
      const [sum] = runs.summed;
      panel.labelHeadline(sum ? `Detected in ${sum.title}, over ${sum.years.toFixed(2)} years` : "No run", TOTALS);
    }
  }

  function fillHeadline(observation, answer) {
    const warning = warningOf(answer);
    if (runs.hasForecast) {
      for (const { id, years, figures } of rowsOfRuns(observation, answer)) {
        panel.showFigure(`yearly-${id}`, formatted(figures.expected_detections / years), { remark: modelError(figures), warning });
      }
    } else {
      panel.showFigure("efficiency", formatted(answer.efficiency));
      panel.showFigure("vt", formatted(answer.sensitive_vt));
      panel.showFigure("expected", formatted(answer.expected_detections), { remark: modelError(answer), warning });
    }
  }

  async function totals(signal) {
    const { observations, bodies } = chosen();
    panel.showCode("efficiency", bodies, (keywords) => `client.efficiency(${keywords})`);
    const answers = await Promise.all(bodies.map((body) => ask("efficiency", body, signal)));
    const allRows = (rowsOf) => observations.flatMap((observation, place) => rowsOf(observation, answers[place]));
    return () => {
      observations.forEach((observation, place) => fillHeadline(observation, answers[place]));
      fillTable(panel.find("#by-run"), "Run", allRows(rowsOfRunsAndTheirSum));
      fillTable(panel.find("#by-component"), "Component", allRows(rowsOfComponents));
      panel.find("#meaning").textContent = meaningOf(answers[0]);
      const advice = turnsOver() ? "" : " To count them, continue it to z = 30.";
      const z_max_truncates = (note) => POPULATION_WORDS.z_max_truncates(note) + advice;
      panel.succeeded(observations, answers, { ...POPULATION_WORDS, z_max_truncates });
    };
  }

  async function masses(signal) {
    const { parts, observations, bodies } = chosen();
    const axis = logAxis("Primary source mass (M☉)", ...massRange(parts));
    const edges = logSpaced(...axis.range, MASS_BINS + 1);
    const centres = edges.slice(1).map((edge, index) => Math.sqrt(edge * edges[index]));
    const answers = await Promise.all(bodies.map((body) => ask("efficiency", { ...body, mass_1_bins: edges }, signal)));

    const densityOf = (shares) => shares.map((share, index) => share / (edges[index + 1] - edges[index]));
    const all = densityOf(answers[0].mass_1_shares.population);
    const detected = observations.map(({ title, colour, domain }, place) => ({
      title,
      colour,
      density: densityOf(answers[place].mass_1_shares.detected),
      inDomain: centres.map((mass) => mass >= domain.lightest && mass <= domain.heaviest),
    }));
    const top = Math.ceil(Math.log10(Math.max(...all, ...detected.flatMap(({ density }) => density))));
    const densityAxis = logAxis("Probability density (per M☉)", +`1e${top - DECADES}`, +`1e${top}`);

    function describe(index) {
      const values = detected.map(({ title, density, inDomain }) => `${title}: ${withDomain(formatted(density[index]), inDomain[index])}`);
      return `At ${formatted(centres[index])} M☉, per M☉. All mergers: ${formatted(all[index])}; ${values.join("; ")}`;
    }
    return () => {
      const chart = new Chart(panel.find("#masses"), axis, densityAxis, 270).line(centres, all, "colour-all", "All mergers");
      for (const { title, colour, density, inDomain } of detected) {
        chart.line(centres, density, colour, `Detected in ${title}`, { inDomain });
      }
      chart.readout(centres.length, 1, describe);
    };
  }

  const panel = new Panel("population", { totals, masses });
  const addRow = (...content) => panel.form.append(element("div", { className: "wide" }, ...content));
  const catalogues = namedPopulations.filter(({ name }) => name.startsWith("gwtc"));
  const choices = catalogues.map(({ name }) => new Option(name.replace(/gwtc(\d+)_bbh/, "GWTC-$1's fit"), name));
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
    labelHeadline();
  };
  reset.addEventListener("click", () => {
    panel.form.querySelectorAll("[type=range]").forEach((input) => (input.value = input.dataset.first));
    isMixed.checked = isContinued.checked = false;
    isMixed.dispatchEvent(new Event("input", { bubbles: true }));
  });
  return panel;
}
