// Which runs are chosen, what they are called, and at what threshold they detect.

import { element, inProse } from "./elements.js";
import { typed } from "./numbers.js";

const THRESHOLDS = ["far_threshold", "snr_threshold"].map((id) => document.getElementById(id));
const DEFAULT_RUN = "o3";
const COLOURS = 10; // as many as the style sheet has

// In the order in which they are offered. A model of the user's own comes after these, under its own name.
const TITLES = new Map([
  ["o1", "O1"],
  ["o2", "O2"],
  ["o3", "O3"],
  ["o4a", "O4a"],
  ["o4b", "O4b"],
  ["o5", "O5"],
  ["asharp", "LIGO A#"],
  ["et", "Einstein Telescope"],
  ["ce", "Cosmic Explorer"],
  ["et_2ce", "Einstein Telescope + 2 Cosmic Explorers"],
]);

export const titleOf = (name) => TITLES.get(name) ?? name.replace(/^gwtc(\d+)$/, "GWTC-$1");

const isForecast = (card) => card.supported?.length === 0;
const isGiven = (input) => input.value.trim() !== "";
const takes = (card, input) => card.threshold_range?.option === input.id;

function inOfferedOrder(cards) {
  const shipped = [...TITLES.keys()].flatMap((name) => cards.filter((card) => card.name === name));
  return [...shipped, ...cards.filter((card) => !TITLES.has(card.name))];
}

// What counts as a detection in this run, with the threshold that is in use.
function thresholdOf(card) {
  const input = THRESHOLDS.find((field) => takes(card, field) && isGiven(field));
  if (!input) return card.threshold;
  const storedNumber = card.threshold.split(/[ ,]/).find((word) => +word === card.threshold_range.own);
  if (!storedNumber) return `${card.threshold}, with the threshold moved to ${typed(input)}`;
  return card.threshold.replace(` ${storedNumber}`, ` ${typed(input)}`);
}

// Shows a threshold's field if it is of use, and says beside it what is wrong with it.
function checkThreshold(input, cards) {
  const ranges = cards.filter((card) => takes(card, input)).map((card) => card.threshold_range);
  const lowest = Math.max(...ranges.map((range) => range.lowest));
  const highest = Math.min(...ranges.map((range) => range.highest));
  const isTaken = ranges.length > 0;
  const isBad = isGiven(input) && isTaken && !(typed(input) >= lowest && typed(input) <= highest);

  input.closest(".field").hidden = !isTaken && !isGiven(input) && input !== document.activeElement;
  input.placeholder = isTaken ? `${lowest} to ${highest}` : "";
  input.ariaInvalid = `${isBad}`;
  let message = "";
  if (isBad) message = `must be ${input.placeholder}`;
  else if (isGiven(input) && !isTaken) message = "No chosen run takes it";
  input.nextElementSibling.textContent = message;
}

// What one request asks about: one run, or the sum of some real runs.
class Observation {
  // `model` is the service's name for it, and `colour` a class of the style sheet.
  constructor(cards, model, colour) {
    Object.assign(this, { cards, model, colour });
    this.title = cards.map(({ name }) => titleOf(name)).join(" + ");
    this.isForecast = cards.some(isForecast);
    this.years = cards.reduce((total, card) => total + card.observing_time_yr, 0);
  }

  // The options of a request. This throws a problem if a threshold is at fault.
  get options() {
    const bad = THRESHOLDS.find((input) => input.ariaInvalid === "true");
    if (bad) throw { errors: [{ message: `“${bad.labels[0].textContent}” must be a number from ${bad.placeholder}.` }] };
    const options = this.model === DEFAULT_RUN ? {} : { model: this.model };
    for (const input of THRESHOLDS) {
      if (isGiven(input) && this.cards.some((card) => takes(card, input))) options[input.id] = typed(input);
    }
    return options;
  }

  // The binaries that all of its runs were trained on.
  get domain() {
    const all = (limit) => this.cards.map(({ domain }) => domain[limit] ?? 0);
    return {
      lightest: Math.max(...all("mass_min")),
      heaviest: Math.min(...all("mass_max")),
      farthest: Math.min(...all("redshift_max")),
      leastRatio: Math.max(...all("mass_ratio_min")),
      lightMass: Math.max(...all("light_mass")),
      lightSpin: Math.min(...all("light_spin_max")),
    };
  }

  get domainInWords() {
    const { lightest, heaviest, farthest, leastRatio, lightMass, lightSpin } = this.domain;
    const limits = [`masses of ${lightest} to ${heaviest} M☉`, `redshifts to ${farthest}`];
    if (leastRatio) limits.push(`mass ratios of ${leastRatio} or more`);
    if (lightSpin < 1) limits.push(`spins to ${lightSpin} below ${lightMass} M☉`);
    return inProse(limits);
  }
}

// Returns these observations, or throws a problem if there are none.
export function required(observations) {
  if (!observations.length) throw { errors: [{ message: "Choose at least one run or forecast." }] };
  return observations;
}

export class Runs {
  constructor(cards) {
    this.cards = inOfferedOrder(cards.filter((card) => !card.runs));
    this.sums = cards.filter((card) => card.runs);
    this.boxes = new Map();
    for (const card of this.cards) {
      const box = element("input", { type: "checkbox", id: `run-${card.name}`, defaultChecked: card.name === DEFAULT_RUN });
      this.boxes.set(card, box);
      document.querySelector(isForecast(card) ? "#forecasts" : "#runs").append(element("label", {}, box, titleOf(card.name)));
    }
    for (const sum of this.sums) {
      const span = `${titleOf(sum.runs[0])} to ${titleOf(sum.runs.at(-1))}`;
      const words = [`${titleOf(sum.name)}'s runs`, element("small", {}, span)];
      const button = element("button", { type: "button", onclick: () => this.chooseSum(sum) }, ...words);
      document.querySelector("#catalogues").append(button);
    }
    THRESHOLDS.forEach((input) => (input.dataset.first = ""));
  }

  // The forecasts stay as they are, because they are no part of a sum.
  chooseSum(sum) {
    for (const [card, box] of this.boxes) {
      if (!isForecast(card)) box.checked = sum.runs.includes(card.name);
    }
    this.boxes.get(this.cards[0]).dispatchEvent(new Event("input", { bubbles: true }));
  }

  get chosen() {
    return this.cards.filter((card) => this.boxes.get(card).checked);
  }

  get hasForecast() {
    return this.chosen.some(isForecast);
  }

  observationOf(cards) {
    const joined = cards.map(({ name }) => name).join("+");
    const model = this.sums.find((sum) => sum.runs.join("+") === joined)?.name ?? joined;
    return new Observation(cards, model, `colour-${this.cards.indexOf(cards.at(-1)) % COLOURS}`);
  }

  // Every chosen run, by itself.
  get eachAlone() {
    return this.chosen.map((card) => this.observationOf([card]));
  }

  // The sum of the real runs, and then each forecast. Forecasts are alternatives, so a sum with one means nothing.
  get summed() {
    const realRuns = this.chosen.filter((card) => !isForecast(card));
    const forecasts = this.eachAlone.filter((run) => run.isForecast);
    return realRuns.length ? [this.observationOf(realRuns), ...forecasts] : forecasts;
  }

  describe() {
    const cards = this.chosen;
    THRESHOLDS.forEach((input) => checkThreshold(input, cards));
    this.describeThresholds();
    document.querySelector("#about ul").replaceChildren(...cards.map((card) => element("li", {}, `${card.run}.`)));
    const credits = new Set(cards.flatMap((card) => card.credit));
    document.querySelector("footer").textContent = [...credits].map((line) => `${line}.`).join(" ");
  }

  describeThresholds() {
    const description = document.querySelector("#thresholds");
    // While a threshold is at fault, none is in use. The words are hidden but keep their room, so no control moves.
    const isAtFault = THRESHOLDS.some((input) => input.ariaInvalid === "true");
    description.classList.toggle("unseen", isAtFault);
    if (isAtFault) return;

    const titlesByThreshold = new Map();
    for (const card of this.chosen) {
      const threshold = thresholdOf(card);
      titlesByThreshold.set(threshold, [...(titlesByThreshold.get(threshold) ?? []), titleOf(card.name)]);
    }
    const sentences = [...titlesByThreshold].map(([threshold, titles]) => `A detection in ${inProse(titles)}: ${threshold}.`);
    description.textContent = sentences.join(" ");
  }
}
