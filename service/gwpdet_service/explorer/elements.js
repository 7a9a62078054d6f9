// Making elements, and the text in them.

export function element(tag, properties = {}, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children);
  return node;
}

// "a, b, and c"
export const inProse = (items) => new Intl.ListFormat("en").format(items);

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
