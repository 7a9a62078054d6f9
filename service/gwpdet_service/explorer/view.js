// The whole view lives in the address, as the fields that differ from their first values. The key never does.

import { isLogarithmic, valueAt } from "./sliders.js";

// A link with this part has the values of its logarithmic sliders. A link without it may have their logarithms.
const VALUES_MARK = "v=2";
const SETTLE_MS = 200; // browsers limit how often the address may change, and a dragged slider would pass that
const ONE_EDIT_MS = 1000; // changes to one field that are closer than this are one step back

const fields = () => [...document.querySelectorAll("input:not(#key), select")];
const isBox = (input) => input.type === "checkbox";
const stateOf = (input) => (isBox(input) ? `${+input.checked}` : input.value);
const firstOf = (input) => (isBox(input) ? `${+input.defaultChecked}` : input.dataset.first);
const isPosition = (slider, number) => number >= +slider.min - 1e-9 && number <= +slider.max + 1e-9;

function set(input, state) {
  if (isBox(input)) input.checked = state === "1";
  else input.value = state;
}

export function link() {
  const changed = fields().filter((input) => stateOf(input) !== firstOf(input));
  const pairs = changed.map((input) => [input.id, isLogarithmic(input) ? valueAt(input.value) : stateOf(input)]);
  const mark = changed.some(isLogarithmic) ? `&${VALUES_MARK}` : "";
  const view = changed.length ? `#${new URLSearchParams(pairs)}${mark}` : "";
  return `${location.origin}${location.pathname}${view}`;
}

// Each edit is a step in the browser's history. `open` is called when the user goes back or forward.
export function followEdits(open) {
  let field, time, unsaved, timer;
  function save() {
    if (unsaved) history.replaceState(null, "", unsaved);
    unsaved = null;
  }
  document.addEventListener("input", ({ target, timeStamp }) => {
    if (target.id === "key") return;
    clearTimeout(timer);
    if (target === field && timeStamp - time < ONE_EDIT_MS && !isBox(target)) {
      unsaved = link();
      timer = setTimeout(save, SETTLE_MS);
    } else {
      save();
      history.pushState(null, "", link());
    }
    [field, time] = [target, timeStamp];
  });
  addEventListener("popstate", () => {
    field = unsaved = null;
    open();
  });
}

// Why a link's text cannot be this field's value, or nothing if it can. The service judges what is typed in a box.
function faultIn(input, text) {
  if (isBox(input)) return ["0", "1"].includes(text) ? "" : "it must be 0 or 1";
  if (input.options) {
    const choices = [...input.options].map(({ value }) => value);
    return choices.includes(text) ? "" : `it must be one of ${choices.join(", ")}`;
  }
  if (input.type !== "range") return "";
  if (isLogarithmic(input)) {
    const position = Math.log10(text);
    if (isPosition(input, position) && valueAt(position) === +text) return "";
    return `it must be a number from ${valueAt(input.min)} to ${valueAt(input.max)}, with at most two significant digits`;
  }
  set(input, text); // a slider moves to the nearest value that it can have
  if (text.trim() && Math.abs(input.value - text) < 1e-9) return "";
  const steps = input.step === "any" ? "" : ` in steps of ${input.step}`;
  return `it must be a number from ${+(+input.min).toFixed(3)} to ${+(+input.max).toFixed(3)}${steps}`;
}

function unknown(name) {
  if (name.startsWith("amp;")) return "an & has become &amp;";
  return name === "model" ? "runs are chosen as run-o4a=1" : "no field has this name";
}

// In a link with no mark, a number that could be a logarithmic slider's position is taken as that.
function unmarkedValue(input, text) {
  const isLogarithm = isLogarithmic(input) && text.trim() !== "" && isPosition(input, +text);
  return isLogarithm ? `${valueAt(text)}` : text;
}

export function loadView() {
  const inputs = new Map(fields().map((input) => [input.id, input]));
  const states = new Map();
  const faults = location.search.length > 1 ? [[location.search, "a view goes after #, and not after ?"]] : [];
  const parts = location.hash.slice(1).split("&");
  const isMarked = parts.includes(VALUES_MARK);
  for (const part of parts) {
    if (!part || part === VALUES_MARK) continue;
    const [[name, text]] = new URLSearchParams(`&${part}`);
    const input = inputs.get(name);
    const value = input && !isMarked ? unmarkedValue(input, text) : text;
    let fault = input ? faultIn(input, value) : unknown(name);
    if (input && !part.includes("=")) fault = "it has no value";
    if (states.has(name)) fault = "it is given twice";
    if (fault) faults.push([part.includes("=") ? `${name}=${text}` : name, fault]);
    else states.set(name, isLogarithmic(input) ? Math.log10(value) : value);
  }
  inputs.forEach((input, name) => set(input, states.get(name) ?? firstOf(input)));
  showLinkFaults(faults);
}

// The message stays during edits, because taking it away would move the control that is in use.
function showLinkFaults(faults) {
  const listed = faults.map(([part, why]) => `“${part.slice(0, 60)}” (${why})`).join("; ");
  document.querySelector("#link-error").textContent =
    listed && `Part of this link was not understood, and is left out of the view below: ${listed}.`;
}
