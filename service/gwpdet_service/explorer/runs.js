// Which runs are summed, and at what threshold.

import { element, typed } from "./elements.js";

const THRESHOLDS = ["far_threshold", "snr_threshold"].map((id) => document.getElementById(id));

const rangesFor = (cards, input) => cards.map((card) => card.threshold_range).filter((range) => range?.option === input.id);
const isForecast = (card) => card.supported?.length === 0;

// The values that all of these runs take.
function span(ranges) {
  return [Math.max(...ranges.map(({ lowest }) => lowest)), Math.min(...ranges.map(({ highest }) => highest))];
}

export class Runs {
  constructor(cards) {
    this.cards = cards.filter((card) => !card.runs);
    this.sums = cards.filter((card) => card.runs);
    this.boxes = this.cards.map(({ name }) => element("input", { type: "checkbox", id: `run-${name}`, defaultChecked: name === "o3" }));
    const choose = (sum) => () => {
      this.boxes.forEach((box, place) => (box.checked = sum.runs.includes(this.cards[place].name)));
      this.boxes[0].dispatchEvent(new Event("input", { bubbles: true }));
    };
    this.cards.forEach((card, place) => {
      const label = element("label", { title: card.run }, this.boxes[place], card.name);
      document.querySelector(isForecast(card) ? "#forecasts" : "#runs").append(label);
    });
    document.querySelector("#runs").append(...this.sums.map((sum) => element("button", { type: "button", onclick: choose(sum) }, sum.name)));
    THRESHOLDS.forEach((input) => (input.dataset.first = ""));
  }

  get chosen() {
    return this.cards.filter((_, place) => this.boxes[place].checked);
  }

  get hasForecast() {
    return this.chosen.some(isForecast);
  }

  // The options of a request for these runs.
  options(cards = this.chosen) {
    if (!cards.length) throw { errors: [{ message: "Choose at least one run." }] };
    const bad = THRESHOLDS.find((input) => input.ariaInvalid === "true");
    if (bad) throw { errors: [{ message: `Check “${bad.labels[0].textContent}”.` }] };
    const joined = cards.map(({ name }) => name).join("+");
    const model = this.sums.find((sum) => sum.runs.join("+") === joined)?.name ?? joined;
    const given = THRESHOLDS.filter((input) => input.value.trim() && rangesFor(cards, input).length);
    return { ...(model !== "o3" && { model }), ...Object.fromEntries(given.map((input) => [input.id, typed(input)])) };
  }

  describe() {
    const cards = this.chosen;
    for (const input of THRESHOLDS) {
      const [ranges, isGiven] = [rangesFor(cards, input), input.value.trim() !== ""];
      const [lowest, highest] = span(ranges);
      const isBad = isGiven && ranges.length > 0 && !(typed(input) >= lowest && typed(input) <= highest);
      const unused = isGiven && !ranges.length ? "No chosen run takes this, so it is not used." : "";
      input.closest(".field").hidden = !ranges.length && !isGiven && input !== document.activeElement;
      input.placeholder = ranges.length ? `${lowest} to ${highest}` : "";
      input.ariaInvalid = `${isBad}`;
      input.nextElementSibling.textContent = isBad ? `must be a number from ${input.placeholder}` : unused;
    }
    document.querySelector("#about").textContent = cards.map((card) => `${card.run}: ${card.threshold}, by default.`).join(" ");
    document.querySelector("footer").textContent = [...new Set(cards.flatMap((card) => card.credit))].map((line) => `${line}.`).join(" ");
  }

  // In the page's own words.
  get limits() {
    const all = (limit) => this.chosen.map(({ domain }) => domain[limit] ?? 0);
    const [lightest, ratio, lightMass] = ["mass_min", "mass_ratio_min", "light_mass"].map((limit) => Math.max(...all(limit)));
    const [heaviest, farthest, lightSpin] = ["mass_max", "redshift_max", "light_spin_max"].map((limit) => Math.min(...all(limit)));
    const limits = [`masses of ${lightest} to ${heaviest} M☉`, `redshifts to ${farthest}`];
    if (ratio) limits.push(`mass ratios of ${ratio} or more`);
    if (lightSpin < 1) limits.push(`spins to ${lightSpin} below ${lightMass} M☉`);
    return new Intl.ListFormat("en").format(limits);
  }
}
