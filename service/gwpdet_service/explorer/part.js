// One figure of a panel. It asks for its own answer, and stands or fails alone.

import { element } from "./elements.js";
import { isUp, pause } from "./service.js";

const RETRY_SECONDS = [1, 2, 4, 8, 16];
const OUTAGE_SECONDS = 2;

export class Part {
  // `fetchAndDraw` takes a signal, fetches, and returns a function that draws. `place` takes a problem, shows those
  // of its faults that belong beside a field, and returns the messages of the rest.
  constructor(name, fetchAndDraw, place) {
    Object.assign(this, { fetchAndDraw, place });
    this.elements = [...document.querySelectorAll(`[data-part=${name}]`)];
    this.error = document.getElementById(`${name}-error`);
  }

  // No figure stays beside inputs that it was not made for.
  markStale(text) {
    this.draw = null;
    for (const holder of this.elements) {
      holder.classList.add("stale");
      holder.querySelectorAll(".figure").forEach((figure) => (figure.textContent = text));
      holder.querySelectorAll(".remark").forEach((remark) => remark.replaceChildren());
    }
  }

  async update(signal) {
    for (const seconds of [...RETRY_SECONDS, null]) {
      const problem = await this.attempt(signal);
      if (signal.aborted || !problem) return;
      this.markStale("–");
      this.error.textContent = this.place(problem).join(" ");
      if (!problem.isTemporary && !(problem.status >= 500)) return;
      if (!problem.isTemporary || !seconds) return this.offerToTryAgain(signal);
      this.error.append(" Trying again.");
      await pause(1000 * seconds);
      // While the whole service is away, no tries are used up.
      while (!signal.aborted && !(await isUp())) await pause(1000 * OUTAGE_SECONDS);
    }
  }

  // Nothing, or else the problem.
  async attempt(signal) {
    if (signal.aborted) return null;
    try {
      const draw = await this.fetchAndDraw(signal);
      if (signal.aborted) return null;
      this.error.textContent = "";
      (this.draw = draw)();
      this.elements.forEach((holder) => holder.classList.remove("stale"));
      return null;
    } catch (problem) {
      if (!problem.errors) throw problem;
      return problem;
    }
  }

  offerToTryAgain(signal) {
    const again = ({ target }) => (target.remove(), this.update(signal));
    this.error.append(element("button", { type: "button", onclick: again }, "Try again"));
  }
}
