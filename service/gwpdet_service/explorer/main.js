import { binaryPanel } from "./binary.js";
import { copier } from "./elements.js";
import { populationPanel } from "./population.js";
import { Runs } from "./runs.js";
import { ask } from "./service.js";
import { loadView, saveView } from "./view.js";

async function cards() {
  for (;;) {
    try {
      return (await ask("models")).models;
    } catch (problem) {
      document.querySelector("#about").textContent = problem.errors[0].message;
      await new Promise((resume) => setTimeout(resume, 2000));
    }
  }
}

const runs = new Runs(await cards());
const panels = [binaryPanel(runs), populationPanel(runs)];

function refresh() {
  runs.describe();
  panels.forEach((panel) => panel.refresh());
}

function open() {
  loadView();
  panels.forEach((panel) => panel.showFields?.());
  refresh();
}

const settings = document.querySelector("#settings");
settings.addEventListener("input", refresh);
settings.addEventListener("submit", (event) => event.preventDefault());
// Browsers limit how often the address may change, and a dragged slider would pass that.
let saving;
document.addEventListener("input", () => {
  clearTimeout(saving);
  saving = setTimeout(saveView, 200);
});
copier(document.querySelector("#share-view"), () => (saveView(), location.href));
addEventListener("hashchange", open);
addEventListener("resize", () => panels.forEach((panel) => panel.redraw()));
open();
