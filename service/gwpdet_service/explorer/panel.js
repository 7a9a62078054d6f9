// What both panels do: hold fields, keep their figures current, and show notes, errors and the code for a request.

import { copier, element } from "./elements.js";
import { isCaution, notesInWords } from "./notes.js";
import { Part } from "./part.js";
import { hasKey } from "./service.js";

const SETTLE_MS = 60;
const LONG_FIGURE = 7; // a headline's figure with more characters than this is set smaller, to fit its column

export class Panel {
  // `figures` has each part's function by its name. The first is the headline, whose requests the code boxes show.
  constructor(id, figures) {
    this.section = document.getElementById(id);
    this.form = this.find("form");
    this.faults = new Map(); // for each field that has a message, the fields whose editing may remove its cause
    this.parts = Object.entries(figures).map(
      ([name, fetchAndDraw], place) => new Part(name, fetchAndDraw, (problem) => this.place(problem, place === 0)),
    );
    this.form.addEventListener("input", ({ target }) => {
      this.forgetFaults((causes) => causes.includes(target) || !target.dataset.label);
      this.refresh();
    });
    this.form.addEventListener("submit", (event) => event.preventDefault());
    for (const code of this.section.querySelectorAll("details")) {
      copier(code.querySelector("button"), () => code.querySelector("pre").textContent);
    }
  }

  find(selector) {
    return this.section.querySelector(selector);
  }

  // `name` is the service's name for it.
  addField(id, name, label, properties, ...beside) {
    const input = element("input", { id, name });
    // The value goes last, because a slider clamps it to the range that it has so far.
    const { value, ...rest } = properties;
    Object.assign(input, rest, { value });
    Object.assign(input.dataset, { first: input.value, label });
    input.setAttribute("aria-describedby", `${id}-error`);
    const error = element("span", { id: `${id}-error`, className: "error", role: "alert" });
    this.form.append(element("div", { className: "field" }, element("label", { htmlFor: id }, label, ...beside), input, error));
    return input;
  }

  // Lays the headline out before its answer comes, so that the answer moves nothing. `labels` has pairs of an id and words.
  labelHeadline(caption, labels) {
    this.find(".caption").textContent = caption;
    const entries = labels.map(([id, label]) =>
      element("div", {}, element("dt", {}, label), element("dd", { id, className: "figure" }), element("dd", { className: "remark" })),
    );
    this.find("dl").replaceChildren(...entries);
  }

  // The `remark` goes under the figure. So does the `warning`, in its place, if there is one.
  showFigure(id, text, { remark = "", warning = "" } = {}) {
    const figure = document.getElementById(id);
    figure.textContent = text;
    figure.classList.toggle("long", text.length > LONG_FIGURE);
    figure.nextElementSibling.textContent = warning || remark;
    figure.nextElementSibling.classList.toggle("warning", warning !== "");
  }

  redraw() {
    this.parts.forEach((part) => part.draw?.());
  }

  refresh() {
    this.current?.abort();
    const { signal } = (this.current = new AbortController());
    this.showFields?.();
    this.parts.forEach((part) => part.markStale("…"));
    this.markCode(false);
    this.section.ariaBusy = "true";
    setTimeout(async () => {
      await Promise.all(this.parts.map((part) => part.update(signal)));
      if (!signal.aborted) this.section.ariaBusy = "false";
    }, SETTLE_MS);
  }

  // A message stays until one of its causes is edited, or the request succeeds.
  forgetFaults(isGone = () => true) {
    for (const [input, causes] of this.faults) {
      if (!isGone(causes)) continue;
      [input.ariaInvalid, input.nextElementSibling.textContent] = ["false", ""];
      this.faults.delete(input);
    }
  }

  // Shows the headline's faults beside their fields, and returns the messages that the part is to show.
  place({ errors, status }, isHeadline) {
    if (status === 401) {
      document.querySelector("#key-field").hidden = false;
      document.querySelector("#key-error").textContent = errors[0].message;
    }
    const inputs = [...this.form.querySelectorAll(".field:not([hidden]) input")];
    const named = (word) => inputs.find(({ name }) => name === word && /[_\d]|^mm/.test(name));
    const messages = [];
    for (const { field, message } of errors) {
      const path = field?.split(/[., +]+/) ?? [];
      const input = inputs.find(({ name }) => path.includes(name) || message.startsWith(`${name} `));
      const text = message.replace(/\w+/g, (word) => (named(word) ? `“${named(word).dataset.label}”` : word));
      if (input && isHeadline) {
        const label = `“${input.dataset.label}”`;
        const fault = text.startsWith(`${label} `) ? text.slice(label.length + 1) : text;
        input.ariaInvalid = "true";
        input.nextElementSibling.textContent = fault;
        this.faults.set(input, [input, ...[...path, ...message.match(/\w+/g)].map(named)]);
        // The field has room for one line, and may have scrolled out of view. So the headline has the whole message.
        messages.push(`${label}: ${fault.replace(/\.?$/, ".")}`);
      } else if (isHeadline || !(input || status === 401 || status === undefined)) messages.push(text);
    }
    return [...new Set(messages)];
  }

  // The headline's answers have come, one for each observation, so no field is at fault. `words` is for their notes.
  succeeded(observations, answers, words) {
    this.forgetFaults();
    document.querySelector("#key-error").textContent = "";
    const notes = notesInWords(observations, answers, words);
    const items = notes.map((note) => element("li", { className: isCaution(note) ? `${note.code} warning` : note.code }, note.text));
    this.find(".notes").replaceChildren(...items);
  }

  markCode(isCurrent) {
    this.find(".code").classList.toggle("stale", !isCurrent);
    this.section.querySelectorAll(".code button").forEach((button) => (button.disabled = !isCurrent));
  }

  // There is one request for each of the `bodies`. `call` makes a Python expression of a request's keywords.
  showCode(route, bodies, call) {
    this.markCode(true);
    const base = new URL(".", location.href).href;
    const spaced = (value) => JSON.stringify(value).replaceAll(/([:,])/g, "$1 ");

    const key = hasKey() ? ' -H "Authorization: Bearer $GWPDET_API_KEY"' : "";
    const command = `curl ${base}${route} -H 'Content-Type: application/json'${key}`;
    const commands = bodies.map((body) => `${command} \\\n  -d '${spaced(body).replaceAll("'", "'\\''")}'`);
    this.find(".curl").textContent = commands.join("\necho\n");

    const lines = ['# Needs the gwpdet package: run "pip install ." in its checkout.'];
    if (hasKey()) lines.push("# Put the key in GWPDET_API_KEY.");
    lines.push("from gwpdet import Client", "", `client = Client(${JSON.stringify(base)})`);
    for (const body of bodies) {
      const keywords = Object.entries(body).map(([name, value]) => `${name}=${spaced(value)}`);
      lines.push(`print(${call(keywords.join(", "))})`);
    }
    this.find(".python").textContent = lines.join("\n");
  }
}
