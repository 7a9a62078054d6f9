import { Chart, logAxis, logSpaced } from "./chart.js";
import { formatted, typed } from "./elements.js";
import { Panel } from "./panel.js";
import { ask } from "./service.js";

const FIELDS = [
  ["mass_1_source", "Mass 1, source (M☉)", 30],
  ["mass_2_source", "Mass 2, source (M☉)", 25],
  ["redshift", "Redshift", 0.4],
  ["a_1", "Spin 1", 0],
  ["a_2", "Spin 2", 0],
  ["cos_inclination", "cos inclination", ""],
  ["cos_tilt_1", "cos tilt 1", ""],
  ["cos_tilt_2", "cos tilt 2", ""],
];
const NEEDED = 3; // the first fields
const PROBABILITY = { label: "Probability", range: [0, 1], ticks: [0, 0.25, 0.5, 0.75, 1] };
const [COLUMNS, ROWS] = [36, 24];
const POINTS = 90; // along a curve

// They cover the domain of every chosen run.
function axesFor(cards) {
  const [lightest, heaviest, farthest] = ["mass_min", "mass_max", "redshift_max"].map((limit) => cards.map(({ domain }) => domain[limit]));
  return {
    redshift: logAxis("Redshift", 0.003, Math.max(...farthest)),
    mass: logAxis("Total source mass (M☉)", 2 * Math.min(...lightest), 2 * Math.max(...heaviest)),
  };
}

const rounded = (megaparsecs) => +megaparsecs.toPrecision(3);
const where = (z, megaparsecs) => `z = ${formatted(z)}, ${rounded(megaparsecs)} Mpc`;
const centres = (range, count) => logSpaced(...range, 2 * count + 1).filter((_, index) => index % 2);

export function binaryPanel(runs) {
  function binary() {
    const empty = inputs.slice(0, NEEDED).filter((input) => !input.value.trim());
    if (empty.length) throw { errors: empty.map(({ id }) => ({ field: id, message: "needs a number" })) };
    return Object.fromEntries(inputs.filter((input) => input.value.trim()).map((input) => [input.id, typed(input)]));
  }

  async function probability(signal) {
    const body = { binaries: binary(), ...runs.options() };
    panel.showCode("pdet", body, (keywords) => `client.evaluate(${keywords}).pdet[0]`);
    const answer = await ask("pdet", body, signal);
    return () => {
      panel.find("#pdet").textContent = formatted(answer.pdet[0]);
      const isSum = runs.chosen.length > 1;
      panel.find("#pdet-label").textContent = `Probability of detection${isSum ? ": the runs' mean by observing time" : ""}`;
      panel.succeeded(answer.notes, {
        angles_averaged: "Averaged over the sky, and over every angle left blank.",
        below_template_bank: "This binary is lighter than any template of the searches, so there is no answer for it.",
        out_of_domain: `This binary lies outside what the model was trained on: ${runs.limits}.`,
      });
    };
  }

  async function curve(signal) {
    const [one, cards] = [binary(), runs.chosen];
    runs.options(); // which throws if there is no run
    const axis = axesFor(cards).redshift;
    const redshifts = centres(axis.range, POINTS);
    const binaries = { ...one, redshift: [...redshifts, ...axis.ticks] }; // the ticks are sent for their distances
    const answers = await Promise.all(cards.map((card) => ask("pdet", { binaries, details: true, ...runs.options([card]) }, signal)));
    const distances = answers[0].luminosity_distance_mpc;
    return () => {
      const second = distances.slice(POINTS).map((megaparsecs) => +(megaparsecs / 1000).toPrecision(2));
      const chart = new Chart(panel.find("#curve"), { ...axis, label: "Redshift, and distance in Gpc", second }, PROBABILITY, 220);
      answers.forEach(({ pdet, is_supported }, place) => {
        chart.line(redshifts, pdet, `colour-${runs.cards.indexOf(cards[place]) % 10}`, cards[place].name, !is_supported[0]);
      });
      const values = (index) => answers.map(({ pdet }, place) => `${cards[place].name} ${formatted(pdet[index])}`).join(", ");
      chart.rule(one.redshift, "This binary").readout(POINTS, 1, (index) => `${where(redshifts[index], distances[index])}: ${values(index)}`);
    };
  }

  async function map(signal) {
    const [one, options, axes] = [binary(), runs.options(), axesFor(runs.chosen)];
    const total = one.mass_1_source + one.mass_2_source;
    if (!(one.mass_1_source > 0 && one.mass_2_source > 0)) throw { errors: [] }; // the headline says why
    const cells = centres(axes.redshift.range, ROWS).flatMap((z) => centres(axes.mass.range, COLUMNS).map((mass) => [mass, z]));
    const scaled = (part) => cells.map(([mass]) => (mass * part) / total);
    const grid = { mass_1_source: scaled(one.mass_1_source), mass_2_source: scaled(one.mass_2_source), redshift: cells.map(([, z]) => z) };
    const answer = await ask("pdet", { binaries: { ...one, ...grid }, details: true, ...options }, signal);
    function describe(index) {
      const [mass, z] = cells[index];
      return `${formatted(mass)} M☉, ${where(z, answer.luminosity_distance_mpc[index])}: ${formatted(answer.pdet[index])}`;
    }
    return () =>
      new Chart(panel.find("#map"), axes.mass, axes.redshift, 260)
        .cells(COLUMNS, answer)
        .mark(total, one.redshift, "This binary")
        .readout(COLUMNS, ROWS, describe);
  }

  const panel = new Panel("binary", { probability, curve, map });
  const inputs = FIELDS.map(([name, label, value]) =>
    panel.addField(name, name, label, { type: "text", autocomplete: "off", placeholder: value === "" ? "isotropic" : "", value }),
  );
  return panel;
}
