// What both panels do: hold fields, ask the service, and show its notes, errors and the code for the same request.

const KEY = document.querySelector("#key");

export function element(tag, properties = {}, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children);
  return node;
}

export function formatted(value) {
  if (value === null) return "–";
  if (value !== 0 && (value < 1e-3 || value >= 1e6)) return value.toExponential(2);
  return value >= 1000 ? value.toFixed(0) : value.toPrecision(3);
}

export function withModel(body) {
  const model = document.querySelector("#model").value;
  return model === "o3" ? body : { ...body, model };
}

export async function post(route, body) {
  const headers = { "Content-Type": "application/json", ...(KEY.value && { Authorization: `Bearer ${KEY.value}` }) };
  const response = await fetch(route, { method: "POST", headers, body: JSON.stringify(body) });
  const answer = await response.json();
  if (!response.ok) throw answer;
  return answer;
}

export class Panel {
  // `ask` fetches, and returns a function that draws.
  constructor(id, ask) {
    this.section = document.getElementById(id);
    this.form = this.find("form");
    this.ask = ask;
    this.redraw = () => {};
    this.form.addEventListener("input", () => this.refresh());
    this.form.addEventListener("submit", (event) => event.preventDefault());
  }

  find(selector) {
    return this.section.querySelector(selector);
  }

  addField(name, label, properties, ...beside) {
    const input = element("input", { id: name, name });
    // The value goes last, because a slider clamps it to the range that it has so far.
    const { value, ...rest } = properties;
    Object.assign(input, rest, { value });
    input.setAttribute("aria-describedby", `${name}-error`);
    const error = element("span", { id: `${name}-error`, className: "error", role: "alert" });
    this.form.append(element("div", { className: "field" }, element("label", { htmlFor: name }, label, ...beside), input, error));
    return input;
  }

  // One request at a time, and then one more if the fields moved meanwhile.
  async refresh() {
    this.wanted = true;
    if (this.running) return;
    this.running = true;
    this.section.ariaBusy = "true";
    while (this.wanted) {
      this.wanted = false;
      try {
        this.redraw = await this.ask();
        this.redraw();
        this.showErrors([]);
      } catch (problem) {
        this.redraw = () => {};
        this.section.querySelectorAll("dd").forEach((figure) => (figure.textContent = "–"));
        this.showErrors(problem.errors ?? [{ message: "The service did not answer." }], problem.status);
      }
    }
    this.running = false;
    this.section.ariaBusy = "false";
  }

  showErrors(faults, status) {
    this.section.querySelectorAll(".error").forEach((place) => (place.textContent = ""));
    this.form.querySelectorAll("input").forEach((input) => (input.ariaInvalid = "false"));
    this.find(".answer").classList.toggle("stale", faults.length > 0);
    document.querySelector("#key-error").textContent = status === 401 ? "This service needs its key." : "";
    if (status === 401) document.querySelector("#key-field").hidden = false;
    for (const { field, message } of faults) {
      const named = (input) => field?.split(".").includes(input.name) || message.startsWith(`${input.name} `);
      const input = [...this.form.querySelectorAll("input")].find(named);
      if (input) input.ariaInvalid = "true";
      (input ? input.nextElementSibling : this.find(".general")).textContent = message;
    }
  }

  showNotes(messages) {
    this.find(".notes").replaceChildren(...messages.map((message) => element("li", {}, message)));
  }

  showCode(route, body, call) {
    const base = new URL(".", location.href).href;
    const json = JSON.stringify(body).replaceAll(/([:,])/g, "$1 ").replaceAll("'", "'\\''");
    const key = KEY.value ? ' -H "Authorization: Bearer $GWPDET_API_KEY"' : "";
    this.find(".curl").textContent = `curl ${base}${route} -H 'Content-Type: application/json'${key} \\\n  -d '${json}'`;
    const keywords = Object.entries(body).map(([name, value]) => `${name}=${JSON.stringify(value).replaceAll(/([:,])/g, "$1 ")}`);
    this.find(".python").textContent = `from gwpdet import Client\n\nclient = Client(${JSON.stringify(base)})\nprint(${call(keywords.join(", "))})`;
  }
}
