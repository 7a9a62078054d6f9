// Small SVG charts, drawn at the width that they are shown at, so that text stays legible on a phone.

import { element } from "./elements.js";
import { powerOfTen } from "./numbers.js";

const MARGIN = { left: 54, right: 24, top: 10, bottom: 50 };
const LABEL_GAP = 8; // pixels between the labels of an axis
const PALE = [247, 251, 255];
const DEEP = [8, 69, 148];

export function logSpaced(first, last, count) {
  return Array.from({ length: count }, (_, index) => first * (last / first) ** (index / (count - 1)));
}

// Its ticks are at 1 and 3 in each decade, or at 1 alone if there are many decades.
export function logAxis(label, low, high) {
  const leading = high / low > 2000 ? [1] : [1, 3];
  const ticks = Array.from({ length: 18 }, (_, decade) => leading.map((digit) => +`${digit}e${decade - 9}`)).flat();
  return { label, range: [low, high], ticks: ticks.filter((tick) => tick >= low && tick <= high), log: true };
}

function shade(probability) {
  return `rgb(${PALE.map((pale, channel) => pale + (DEEP[channel] - pale) * probability)})`;
}

function scale({ range, log }, from, to) {
  const warp = log ? Math.log : Number;
  const [low, high] = range.map(warp);
  return (value) => from + (to - from) * Math.max(-50, (warp(value) - low) / (high - low));
}

function tickLabel(tick) {
  const exponent = Math.round(Math.log10(tick));
  return tick < 0.01 && tick === +`1e${exponent}` ? powerOfTen(exponent) : tick;
}

// What a readout says of a value, with a mark if the model was not trained there.
export const withDomain = (text, isInDomain) => (isInDomain ? text : `${text} (outside the model's domain)`);

const within = (value, { range }) => value >= range[0] && value <= range[1];
const swatch = (kind) => element("i", { className: kind });

export class Chart {
  // An axis is { label, range, ticks, log }. Along the bottom, `second` has another number for each tick.
  constructor(holder, xAxis, yAxis, height) {
    const width = holder.clientWidth;
    this.axes = { xAxis, yAxis };
    this.box = { left: MARGIN.left, right: width - MARGIN.right, top: MARGIN.top, bottom: height - MARGIN.bottom };
    const { left, right, top, bottom } = this.box;
    this.x = scale(xAxis, left, right);
    this.y = scale(yAxis, bottom, top);
    this.key = holder.closest("figure").querySelector(".key");
    this.svg = holder;
    [holder, this.key].forEach((old) => old.replaceChildren());
    const caption = holder.closest("figure").querySelector("figcaption").textContent;
    this.svg = this.add("svg", { viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": caption });

    let taken = Infinity; // a label is left out if it would reach the one to its right
    for (const [place, tick] of [...xAxis.ticks.entries()].reverse()) {
      const x = this.x(tick);
      this.add("line", { class: "grid", x1: x, x2: x, y1: top, y2: bottom + 4 });
      const texts = xAxis.second ? [tick, xAxis.second[place]] : [tick];
      const labels = texts.map((text, row) => this.add("text", { x, y: bottom + 17 + 14 * row, "text-anchor": "middle" }, text));
      const half = Math.max(...labels.map((label) => label.getComputedTextLength())) / 2;
      if (x + half + LABEL_GAP > taken) labels.forEach((label) => label.remove());
      else taken = x - half;
    }
    for (const tick of yAxis.ticks) {
      this.add("line", { class: "grid", x1: left - 4, x2: right, y1: this.y(tick), y2: this.y(tick) });
      this.add("text", { x: left - 7, y: this.y(tick) + 4, "text-anchor": "end" }, tickLabel(tick));
    }
    this.add("text", { x: (left + right) / 2, y: height - (xAxis.second ? 4 : 14), "text-anchor": "middle" }, xAxis.label);
    this.add("text", { transform: `translate(11 ${(top + bottom) / 2}) rotate(-90)`, "text-anchor": "middle" }, yAxis.label);
  }

  add(tag, attributes, text = "") {
    const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
    Object.entries(attributes).forEach(([name, value]) => node.setAttribute(name, value));
    node.textContent = text;
    return this.svg.appendChild(node);
  }

  explain(className, ...content) {
    const entry = element("li", { className }, ...content);
    const isListed = [...this.key.children].some((old) => old.textContent === entry.textContent);
    if (!isListed) this.key.append(entry);
    return this;
  }

  // It is drawn in a window of its own, so that it ends where it leaves the plot.
  // `inDomain` says of each point whether the model was trained there.
  line(xs, ys, colour, name, { isSimulated = false, inDomain = xs.map(() => true) } = {}) {
    const { left, right, top, bottom } = this.box;
    const [width, height] = [right - left, bottom - top + 2];
    const window = this.add("svg", { x: left, y: top - 1, width, height, viewBox: `${left} ${top - 1} ${width} ${height}` });

    // The line is cut into stretches that lie inside the domain or outside it. Each begins where the last one ends.
    const stretches = [];
    xs.forEach((x, index) => {
      if (ys[index] === null) return;
      const last = stretches.at(-1);
      if (last?.isInside !== inDomain[index]) stretches.push({ isInside: inDomain[index], points: last?.points.slice(-1) ?? [] });
      stretches.at(-1).points.push(`${this.x(x)},${this.y(ys[index])}`);
    });
    for (const { isInside, points } of stretches) {
      let style = isSimulated ? "simulated" : "";
      if (!isInside) style = "untrained";
      window.append(this.add("polyline", { class: `line ${colour} ${style}`, points: points.join(" ") }));
    }

    this.explain(colour, swatch(isSimulated ? "dashed" : "solid"), isSimulated ? `${name}, from simulation alone` : name);
    if (stretches.some(({ isInside }) => !isInside)) this.explain("last", swatch("dotted"), "Outside the model's domain");
    return this;
  }

  rule(x, name) {
    if (!within(x, this.axes.xAxis)) return this;
    this.add("line", { class: "rule", x1: this.x(x), x2: this.x(x), y1: this.box.top, y2: this.box.bottom });
    return this.explain("", swatch("upright"), name);
  }

  mark(x, y, name) {
    if (!(within(x, this.axes.xAxis) && within(y, this.axes.yAxis))) return this;
    this.add("circle", { class: "mark", cx: this.x(x), cy: this.y(y), r: 5 });
    return this.explain("", swatch("marker"), name);
  }

  // Says what lies under the pointer or finger, or where the arrow keys have led. Places are numbered as in `cells`.
  readout(columns, rows, describe) {
    const { left, right, top, bottom } = this.box;
    const holder = this.svg.parentNode;
    const cursor = this.add("circle", { class: "cursor", r: 0 });
    let [column, row] = [columns >> 1, rows >> 1];
    const show = (across, up) => {
      [column, row] = [Math.min(Math.max(across, 0), columns - 1), Math.min(Math.max(up, 0), rows - 1)];
      const cy = rows > 1 ? bottom - ((row + 0.5) / rows) * (bottom - top) : bottom;
      const place = { r: 4, cx: left + ((column + 0.5) / columns) * (right - left), cy };
      Object.entries(place).forEach(([name, value]) => cursor.setAttribute(name, value));
      holder.nextElementSibling.value = describe(row * columns + column);
    };
    holder.nextElementSibling.value = "";
    holder.onfocus = () => show(column, row);
    holder.onpointerdown = holder.onpointermove = ({ clientX, clientY }) => {
      const { x, y } = holder.getBoundingClientRect();
      show(Math.floor(((clientX - x - left) / (right - left)) * columns), Math.floor(((bottom - clientY + y) / (bottom - top)) * rows));
    };
    holder.onkeydown = (event) => {
      const move = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowDown: [0, -1], ArrowUp: [0, 1] }[event.key];
      if (!move) return;
      event.preventDefault();
      show(column + move[0], row + move[1]);
    };
    return this;
  }

  // From an answer of /pdet, whose values run along each row, from the bottom one up.
  cells(columns, { pdet, in_domain, is_supported }) {
    const { left, right, top, bottom } = this.box;
    const [width, height] = [(right - left) / columns, ((bottom - top) * columns) / pdet.length];
    pdet.forEach((value, index) => {
      const place = { x: left + (index % columns) * width, y: bottom - (Math.floor(index / columns) + 1) * height };
      this.add("rect", { ...place, width, height, fill: in_domain[index] ? shade(value) : "#999", "shape-rendering": "crispEdges" });
      const centre = { cx: place.x + width / 2, cy: place.y + height / 2 };
      if (in_domain[index] && !is_supported[index]) this.add("circle", { class: "simulated", ...centre, r: 1 });
    });
    return this.explain("", "Probability of detection: 0", swatch("scale"), "1")
      .explain("", swatch("dots"), "From simulation alone")
      .explain("", swatch("outside"), "Outside the model's domain");
  }
}
