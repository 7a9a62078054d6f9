// Which runs are summed, and at what threshold.

import { element, typed } from "./elements.js";

const THRESHOLDS = ["far_threshold", "snr_threshold"].map((id) => document.getElementById(id));

export class Runs {
  constructor(cards) {
    this.cards = cards.filter((card) => !card.runs);
    this.sums = cards.filter((card) => card.runs);
    this.boxes = this.cards.map(({ name }) => element("input", { type: "checkbox", id: `run-${name}`, defaultChecked: name === "o3" }));
    const choose = (sum) => () => {
      this.boxes.forEach((box, place) => (box.checked = sum.runs.includes(this.cards[place].name)));
      this.boxes[0].dispatchEvent(new Event("input", { bubbles: true }));
    };
    document.querySelector("#runs").append(
      ...this.cards.map((card, place) => element("label", { title: card.run }, this.boxes[place], card.name)),
      ...this.sums.map((sum) => element("button", { type: "button", onclick: choose(sum) }, sum.name)),
    );
    THRESHOLDS.forEach((input) => (input.dataset.first = ""));
  }

  get chosen() {
    return this.cards.filter((_, place) => this.boxes[place].checked);
  }

  // The options of a request for these runs.
  options(cards = this.chosen) {
    if (!cards.length) throw { errors: [{ message: "Choose at least one run." }] };
    const joined = cards.map(({ name }) => name).join("+");
    const model = this.sums.find((sum) => sum.runs.join("+") === joined)?.name ?? joined;
    const given = THRESHOLDS.filter((input) => input.value.trim() && takes(cards, input));
    return { ...(model !== "o3" && { model }), ...Object.fromEntries(given.map((input) => [input.id, typed(input)])) };
  }

  describe() {
    const cards = this.chosen;
    THRESHOLDS.forEach((input) => (input.closest(".field").hidden = !takes(cards, input)));
    document.querySelector("#about").textContent = cards.map((card) => `${card.run}: ${card.threshold}, by default.`).join(" ");
    document.querySelector("footer").textContent = [...new Set(cards.flatMap((card) => card.credit))].map((line) => `${line}.`).join(" ");
  }

  isSupported(one, two) {
    const [heavy, light] = [Math.max(one, two), Math.min(one, two)];
    const within = (mass, [low, high]) => mass >= low && mass <= high;
    const holds = (part) => within(heavy, part.mass_1) && within(light, part.mass_2) && light / heavy >= (part.mass_ratio_min ?? 0);
    return this.chosen.every((card) => card.supported?.some(holds) ?? true);
  }

  // In the page's own words.
  get limits() {
    const domains = this.chosen.map((card) => card.domain);
    const [{ mass_min, mass_max, light_mass, light_spin_max }] = domains;
    const farthest = Math.min(...domains.map((domain) => domain.redshift_max));
    return `masses of ${mass_min} to ${mass_max} M☉, redshifts to ${farthest}, and spins to ${light_spin_max} below ${light_mass} M☉`;
  }
}

function takes(cards, input) {
  return cards.some((card) => card.threshold_range?.option === input.id);
}
