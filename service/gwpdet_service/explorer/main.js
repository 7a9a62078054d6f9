import { binaryPanel } from "./binary.js";
import { copier } from "./elements.js";
import { populationPanel } from "./population.js";
import { Runs } from "./runs.js";
import { ask, pause } from "./service.js";
import { followEdits, link, loadView } from "./view.js";

// Nothing can be shown without these, so they are asked for until they come.
async function listed(route) {
  for (;;) {
    try {
      return (await ask(route))[route];
    } catch (problem) {
      document.querySelector("#thresholds").textContent = `${problem.errors[0].message} Trying again.`;
      await pause(2000);
    }
  }
}

const [cards, populations] = await Promise.all(["models", "populations"].map(listed));
const runs = new Runs(cards);
const panels = [binaryPanel(runs), populationPanel(runs, populations)];

function refresh() {
  runs.describe();
  panels.forEach((panel) => panel.refresh());
}

function open() {
  loadView();
  panels.forEach((panel) => panel.forgetFaults());
  refresh();
}

const settings = document.querySelector("#settings");
settings.addEventListener("input", refresh);
settings.addEventListener("submit", (event) => event.preventDefault());
followEdits(open);
copier(document.querySelector("#share-view"), link);
document.querySelector("#to-population").addEventListener("click", () => document.querySelector("#population").scrollIntoView());
// A phone's window changes height as it scrolls, which must not wipe what a chart is showing.
let width = innerWidth;
addEventListener("resize", () => {
  if (width !== innerWidth) panels.forEach((panel) => panel.redraw());
  width = innerWidth;
});
open();
