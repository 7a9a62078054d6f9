// Making elements, and turning numbers into text and back.

export function element(tag, properties = {}, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children);
  return node;
}

export function formatted(value) {
  if (value === null) return "–";
  if (value !== 0 && (value < 1e-3 || value >= 1e6)) return value.toExponential(2);
  return value >= 999.5 ? value.toFixed(0) : value.toPrecision(3);
}

// Text that is no number is sent as it is, so that the service's own message appears beside it.
export function typed(input) {
  const number = +input.value.replace(/[−–]/g, "-");
  return Number.isFinite(number) ? number : input.value;
}

export function copier(button, text) {
  const label = button.textContent;
  button.addEventListener("click", async () => {
    // The clipboard is closed to pages that came over plain HTTP from another machine.
    const spare = document.body.appendChild(element("textarea", { value: text() }));
    spare.select();
    const done = document.execCommand("copy");
    spare.remove();
    button.focus();
    button.textContent = done ? "Copied" : "Could not copy";
    setTimeout(() => (button.textContent = label), 1500);
  });
}
