// The tables of a population's figures, by run and by component.

import { element } from "./elements.js";
import { formatted, percentage } from "./numbers.js";
import { titleOf } from "./runs.js";

// Each column's heading, and its text for one row.
const COLUMNS = [
  ["Years observed", ({ years }) => years.toFixed(2)],
  ["Detections", ({ figures }) => formatted(figures.expected_detections)],
  ["Detections a\u00a0year", ({ figures, years }) => formatted(figures.expected_detections / years)],
  ["Fraction\u00a0ξ", ({ figures }) => formatted(figures.efficiency)],
  ["VT (Gpc³\u00a0yr)", ({ figures }) => formatted(figures.sensitive_vt)],
  ["Model's error", ({ figures }) => modelError(figures)],
];
const COMPONENTS = ["First", "Second"];

export function modelError({ model_error: error }) {
  return error === null ? "–" : `±\u00a0${percentage(error)}`;
}

// Each function below takes an observation and its answer. A row is { id, title, years, figures }.
export function rowsOfRuns(observation, answer) {
  return observation.cards.map(({ name, observing_time_yr: years }) => {
    const figures = answer.by_run?.[name] ?? answer;
    return { id: name, title: titleOf(name), years, figures };
  });
}

export function rowsOfRunsAndTheirSum(observation, answer) {
  const rows = rowsOfRuns(observation, answer);
  if (answer.by_run) rows.push({ id: "sum", title: "Real runs together", years: observation.years, figures: answer });
  return rows;
}

export function rowsOfComponents(observation, answer) {
  return (answer.by_component ?? []).map((figures, place) => {
    const title = `${COMPONENTS[place]}, in ${observation.title}`;
    return { id: `${observation.model}-${place}`, title, years: observation.years, figures };
  });
}

function tableRow(row) {
  const line = element("tr", {}, element("th", { scope: "row" }, row.title));
  line.dataset.row = row.id;
  for (const [heading, textOf] of COLUMNS) {
    const cell = line.appendChild(element("td", {}, textOf(row)));
    cell.dataset.heading = heading; // a narrow page shows it in the cell
  }
  return line;
}

export function fillTable(table, firstHeading, rows) {
  const headings = [firstHeading, ...COLUMNS.map(([heading]) => heading)];
  const head = element("tr", {}, ...headings.map((text) => element("th", { scope: "col" }, text)));
  table.replaceChildren(element("thead", {}, head), element("tbody", {}, ...rows.map(tableRow)));
  table.hidden = !rows.length;
}
