import { binaryPanel } from "./binary.js";
import { populationPanel } from "./population.js";

const chooser = document.querySelector("#model");
const about = document.querySelector("#about");

async function start() {
  const { models } = await (await fetch("models")).json();
  chooser.append(...models.map((card) => new Option(card.name, card.name, false, card.name === "o3")));
  const panels = [binaryPanel(), populationPanel()];
  const refresh = () => {
    const card = models.find(({ name }) => name === chooser.value);
    about.textContent = `${card.run}. Detection means: ${card.threshold}.`;
    document.querySelector("footer").textContent = card.credit.map((line) => `${line}.`).join(" ");
    panels.forEach((panel) => panel.refresh());
  };
  const settings = document.querySelector("#settings");
  settings.addEventListener("change", refresh);
  settings.addEventListener("submit", (event) => event.preventDefault());
  addEventListener("resize", () => panels.forEach((panel) => panel.redraw()));
  refresh();
}

start().catch(() => {
  about.className = "error";
  about.textContent = "The service did not answer. Reload the page to try again.";
});
