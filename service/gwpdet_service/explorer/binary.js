import { Chart, logAxis, logSpaced, withDomain } from "./chart.js";
import { element } from "./elements.js";
import { BINARY_WORDS } from "./notes.js";
import { formatted, formattedProbability, typed } from "./numbers.js";
import { Panel } from "./panel.js";
import { required } from "./runs.js";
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
const NEAREST = 0.003; // the least redshift that is drawn
const MAP_HEIGHT = 260; // pixels

const rounded = (megaparsecs) => +megaparsecs.toPrecision(3);
const where = (z, megaparsecs) => `z = ${formatted(z)}, ${rounded(megaparsecs)} Mpc`;
const centres = (range, count) => logSpaced(...range, 2 * count + 1).filter((_, index) => index % 2);

const probabilityAt = (answer, index) => withDomain(formattedProbability(answer.pdet[index]), answer.in_domain[index]);

// Asks for one observation's map, over its own domain. Returns a function that draws it in a holder.
async function fetchMap(binary, observation, signal) {
  const { lightest, heaviest, farthest } = observation.domain;
  const massAxis = logAxis("Total source mass (M☉)", 2 * lightest, 2 * heaviest);
  const redshiftAxis = logAxis("Redshift", NEAREST, farthest);
  const cells = centres(redshiftAxis.range, ROWS).flatMap((z) => centres(massAxis.range, COLUMNS).map((mass) => ({ mass, z })));
  const total = binary.mass_1_source + binary.mass_2_source;
  const binaries = {
    ...binary,
    mass_1_source: cells.map(({ mass }) => (mass * binary.mass_1_source) / total),
    mass_2_source: cells.map(({ mass }) => (mass * binary.mass_2_source) / total),
    redshift: cells.map(({ z }) => z),
  };
  const answer = await ask("pdet", { binaries, details: true, ...observation.options }, signal);

  function describe(index) {
    const { mass, z } = cells[index];
    return `${formatted(mass)} M☉, ${where(z, answer.luminosity_distance_mpc[index])}: ${probabilityAt(answer, index)}`;
  }
  return (holder) =>
    new Chart(holder, massAxis, redshiftAxis, MAP_HEIGHT)
      .cells(COLUMNS, answer)
      .mark(total, binary.redshift, "This binary")
      .readout(COLUMNS, ROWS, describe);
}

function mapFrame(observation) {
  const title = observation.cards.length > 1 ? `${observation.title}: their mean by observing time` : observation.title;
  const holder = element("div", { className: "chart", tabIndex: 0 });
  holder.style.height = `${MAP_HEIGHT}px`; // so that the page keeps its length while the maps are drawn
  return element("div", {}, element("h3", {}, title), holder, element("output"));
}

export function binaryPanel(runs) {
  function binary() {
    const empty = inputs.slice(0, NEEDED).filter((input) => !input.value.trim());
    if (empty.length) throw { errors: empty.map(({ id }) => ({ field: id, message: "needs a number" })) };
    return Object.fromEntries(inputs.filter((input) => input.value.trim()).map((input) => [input.id, typed(input)]));
  }

  // Beside a forecast every run stands alone. Otherwise the headline is one figure, for the sum of the real runs.
  const inHeadline = () => (runs.hasForecast ? runs.eachAlone : runs.summed);
  const figureId = (observation) => (runs.hasForecast ? `pdet-${observation.model}` : "pdet");

  async function probability(signal) {
    const binaries = binary();
    const observations = required(inHeadline());
    const bodies = observations.map(({ options }) => ({ binaries, ...options }));
    panel.showCode("pdet", bodies, (keywords) => `client.evaluate(${keywords}).pdet[0]`);
    const answers = await Promise.all(bodies.map((body) => ask("pdet", body, signal)));
    return () => {
      answers.forEach(({ pdet, in_domain }, place) => {
        const warning = in_domain[0] ? "" : "Outside domain";
        panel.showFigure(figureId(observations[place]), formattedProbability(pdet[0]), { warning });
      });
      panel.succeeded(observations, answers, BINARY_WORDS);
    };
  }

  async function curve(signal) {
    const one = binary();
    const observations = required(runs.eachAlone);
    const axis = logAxis("Redshift, and distance in Gpc", NEAREST, Math.max(...observations.map(({ domain }) => domain.farthest)));
    const redshifts = centres(axis.range, POINTS);
    const binaries = { ...one, redshift: [...redshifts, ...axis.ticks] }; // the ticks are sent for their distances
    const answers = await Promise.all(observations.map(({ options }) => ask("pdet", { binaries, details: true, ...options }, signal)));
    const distances = answers[0].luminosity_distance_mpc;

    function describe(index) {
      const values = answers.map((answer, place) => `${observations[place].title}: ${probabilityAt(answer, index)}`);
      return `${where(redshifts[index], distances[index])}. ${values.join("; ")}`;
    }
    return () => {
      const second = distances.slice(POINTS).map((megaparsecs) => +(megaparsecs / 1000).toPrecision(2));
      const chart = new Chart(panel.find("#curve"), { ...axis, second }, PROBABILITY, 220);
      answers.forEach(({ pdet, is_supported, in_domain }, place) => {
        const { colour, title } = observations[place];
        chart.line(redshifts, pdet, colour, title, { isSimulated: !is_supported[0], inDomain: in_domain });
      });
      chart.rule(one.redshift, "This binary").readout(POINTS, 1, describe);
    };
  }

  async function map(signal) {
    const one = binary();
    const observations = required(runs.summed);
    if (!(one.mass_1_source > 0 && one.mass_2_source > 0)) throw { errors: [] }; // the headline says why
    const drawings = await Promise.all(observations.map((observation) => fetchMap(one, observation, signal)));
    return () => {
      const frames = observations.map(mapFrame);
      panel.find("#map").replaceChildren(...frames);
      drawings.forEach((draw, place) => draw(frames[place].querySelector(".chart")));
    };
  }

  const panel = new Panel("binary", { probability, curve, map });
  const inputs = FIELDS.map(([name, label, value]) =>
    panel.addField(name, name, label, { type: "text", autocomplete: "off", placeholder: value === "" ? "isotropic" : "", value }),
  );
  panel.showFields = () => {
    const labels = inHeadline().map((observation) => [figureId(observation), observation.title]);
    const isMean = labels.length < runs.chosen.length;
    const caption = `Probability of detection${isMean ? ": the runs' mean by observing time" : ""}`;
    panel.labelHeadline(caption, labels.length ? labels : [["pdet", "No run"]]);
  };
  return panel;
}
