// What both panels do: hold fields, keep their answers current, and show notes, errors and the code for a request.

import { copier, element } from "./elements.js";
import { hasKey } from "./service.js";

const SETTLE_MS = 60;
const RETRY_MS = 2000;

export class Panel {
  // Each step takes a signal, fetches, and returns a function that draws the part that has its place.
  constructor(id, steps) {
    this.section = document.getElementById(id);
    this.form = this.find("form");
    this.steps = steps;
    this.parts = [...this.section.querySelectorAll(".part")];
    this.drawings = [];
    this.form.addEventListener("input", () => this.refresh());
    this.form.addEventListener("submit", (event) => event.preventDefault());
    this.section.querySelectorAll("details").forEach((code) => copier(code.querySelector("button"), () => code.querySelector("pre").textContent));
  }

  find(selector) {
    return this.section.querySelector(selector);
  }

  addField(name, label, properties, ...beside) {
    const input = element("input", { id: name, name });
    // The value goes last, because a slider clamps it to the range that it has so far.
    const { value, ...rest } = properties;
    Object.assign(input, rest, { value });
    Object.assign(input.dataset, { first: input.value, label });
    input.setAttribute("aria-describedby", `${name}-error`);
    const error = element("span", { id: `${name}-error`, className: "error", role: "alert" });
    this.form.append(element("div", { className: "field" }, element("label", { htmlFor: name }, label, ...beside), input, error));
    return input;
  }

  redraw() {
    this.drawings.forEach((draw) => draw());
  }

  // No figure stays beside inputs that it was not made for.
  refresh(delay = SETTLE_MS) {
    this.current?.abort();
    clearTimeout(this.timer);
    this.current = new AbortController();
    this.drawings = [];
    this.parts.forEach((part) => part.classList.add("stale"));
    this.fill("…");
    this.section.ariaBusy = "true";
    this.timer = setTimeout(() => this.update(this.current.signal), delay);
  }

  fill(text) {
    this.section.querySelectorAll("dd").forEach((figure) => (figure.textContent = text));
  }

  async update(signal) {
    try {
      for (const [place, step] of this.steps.entries()) {
        const draw = await step(signal);
        if (signal.aborted) return;
        this.showErrors({ errors: [] });
        this.drawings.push(draw);
        draw();
        this.parts[place].classList.remove("stale");
      }
    } catch (problem) {
      if (signal.aborted) return;
      if (!problem.errors) throw problem;
      if (problem.status === 0) this.refresh(RETRY_MS);
      if (!this.drawings.length) this.fill("–");
      this.showErrors(problem);
    }
    this.section.ariaBusy = "false";
  }

  showErrors({ errors, status }) {
    const inputs = [...this.form.querySelectorAll("input"), ...document.querySelectorAll("#settings [data-label]")];
    for (const input of inputs.filter(({ dataset }) => dataset.label)) [input.ariaInvalid, input.nextElementSibling.textContent] = ["false", ""];
    this.find(".general").textContent = "";
    document.querySelector("#key-error").textContent = status === 401 ? errors[0].message : "";
    if (status === 401) document.querySelector("#key-field").hidden = false;
    const labelOf = (word) => inputs.find(({ id }) => id === word && id.includes("_"))?.dataset.label;
    for (const { field, message } of errors) {
      const input = inputs.find(({ id }) => field?.split(".").includes(id) || message.startsWith(`${id} `));
      if (input) input.ariaInvalid = "true";
      (input ? input.nextElementSibling : this.find(".general")).textContent = message.replace(/\w+/g, (word) => (labelOf(word) ? `“${labelOf(word)}”` : word));
    }
  }

  // `words` replaces the service's message for some codes. An empty one drops the note.
  showNotes(notes, words) {
    const shown = new Map(notes.map(({ code, message }) => [words[code] ?? message, code]));
    shown.delete("");
    this.find(".notes").replaceChildren(...[...shown].map(([message, code]) => element("li", { className: code }, message)));
  }

  showCode(route, body, call) {
    const base = new URL(".", location.href).href;
    const spaced = (value) => JSON.stringify(value).replaceAll(/([:,])/g, "$1 ");
    const key = hasKey() ? ' -H "Authorization: Bearer $GWPDET_API_KEY"' : "";
    this.find(".curl").textContent = `curl ${base}${route} -H 'Content-Type: application/json'${key} \\\n  -d '${spaced(body).replaceAll("'", "'\\''")}'`;
    const keywords = Object.entries(body).map(([name, value]) => `${name}=${spaced(value)}`);
    const advice = `# Needs the gwpdet package: run "pip install ." in its checkout.${hasKey() ? "\n# Put the key in GWPDET_API_KEY." : ""}`;
    this.find(".python").textContent = `${advice}\nfrom gwpdet import Client\n\nclient = Client(${JSON.stringify(base)})\nprint(${call(keywords.join(", "))})`;
  }
}
