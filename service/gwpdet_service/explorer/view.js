// The whole view lives in the address, as the fields that differ from their first values. The key never does.

const fields = () => [...document.querySelectorAll("input:not(#key)")];
const isBox = (input) => input.type === "checkbox";

export function saveView() {
  const changed = fields().filter((input) => (isBox(input) ? input.checked !== input.defaultChecked : input.value !== input.dataset.first));
  const view = new URLSearchParams(changed.map((input) => [input.id, isBox(input) ? +input.checked : input.value]));
  history.replaceState(null, "", changed.length ? `#${view}` : location.pathname);
}

export function loadView() {
  const view = new URLSearchParams(location.hash.slice(1));
  for (const input of fields()) {
    if (isBox(input)) input.checked = view.has(input.id) ? view.get(input.id) === "1" : input.defaultChecked;
    else input.value = view.get(input.id) ?? input.dataset.first;
  }
}
