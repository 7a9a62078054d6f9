// Small SVG charts, drawn at the width that they are shown at, so that text stays legible on a phone.

const MARGIN = { left: 58, right: 14, top: 26, bottom: 38 };
const PALE = [247, 251, 255];
const DEEP = [8, 69, 148];

export function logSpaced(first, last, count) {
  return Array.from({ length: count }, (_, index) => first * (last / first) ** (index / (count - 1)));
}

function shade(probability) {
  return `rgb(${PALE.map((pale, channel) => pale + (DEEP[channel] - pale) * probability)})`;
}

function scale({ range, log }, from, to) {
  const warp = log ? Math.log : Number;
  const [low, high] = range.map(warp);
  return (value) => from + (to - from) * Math.min(1, Math.max(0, (warp(value) - low) / (high - low)));
}

export class Chart {
  // An axis is { label, range, ticks, log }.
  constructor(holder, xAxis, yAxis, height) {
    const width = holder.clientWidth;
    this.axes = { xAxis, yAxis };
    this.box = { left: MARGIN.left, right: width - MARGIN.right, top: MARGIN.top, bottom: height - MARGIN.bottom };
    const { left, right, top, bottom } = this.box;
    this.x = scale(xAxis, left, right);
    this.y = scale(yAxis, bottom, top);
    this.legendAt = left;
    this.svg = holder;
    holder.replaceChildren();
    this.svg = this.add("svg", { viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": holder.previousSibling.textContent });

    for (const tick of xAxis.ticks) {
      this.add("line", { class: "grid", x1: this.x(tick), x2: this.x(tick), y1: top, y2: bottom + 4 });
      this.add("text", { x: this.x(tick), y: bottom + 17, "text-anchor": "middle" }, tick);
    }
    for (const tick of yAxis.ticks) {
      this.add("line", { class: "grid", x1: left - 4, x2: right, y1: this.y(tick), y2: this.y(tick) });
      this.add("text", { x: left - 7, y: this.y(tick) + 4, "text-anchor": "end" }, tick && tick < 0.01 ? tick.toExponential() : tick);
    }
    this.add("text", { x: (left + right) / 2, y: height - 4, "text-anchor": "middle" }, xAxis.label);
    this.add("text", { transform: `translate(12 ${(top + bottom) / 2}) rotate(-90)`, "text-anchor": "middle" }, yAxis.label);
  }

  add(tag, attributes, text = "") {
    const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
    Object.entries(attributes).forEach(([name, value]) => node.setAttribute(name, value));
    node.textContent = text;
    return this.svg.appendChild(node);
  }

  line(xs, ys, colour, name) {
    this.add("polyline", { class: `line ${colour}`, points: xs.map((x, index) => `${this.x(x)},${this.y(ys[index])}`).join(" ") });
    if (name) this.legendAt += this.add("text", { class: colour, x: this.legendAt, y: 16 }, `— ${name}`).getComputedTextLength() + 16;
    return this;
  }

  mark(x, y) {
    const within = (value, { range }) => value >= range[0] && value <= range[1];
    if (within(x, this.axes.xAxis) && within(y, this.axes.yAxis)) this.add("circle", { class: "mark", cx: this.x(x), cy: this.y(y), r: 5 });
    return this;
  }

  // Values run along each row, from the bottom one up.
  cells(columns, values, inDomain) {
    const { left, right, top, bottom } = this.box;
    const [width, height] = [(right - left) / columns, ((bottom - top) * columns) / values.length];
    values.forEach((value, index) => {
      const place = { x: left + (index % columns) * width, y: bottom - (Math.floor(index / columns) + 1) * height };
      this.add("rect", { ...place, width, height, fill: inDomain[index] ? shade(value) : "#999", "shape-rendering": "crispEdges" });
    });
    const keys = [["0", shade(0)], ["0.5", shade(0.5)], ["1", shade(1)], ["out of domain", "#999"]];
    for (const [label, fill] of keys) {
      this.add("rect", { class: "grid", x: this.legendAt, y: 6, width: 12, height: 12, fill });
      this.legendAt += this.add("text", { x: this.legendAt + 16, y: 16 }, label).getComputedTextLength() + 28;
    }
    return this;
  }
}
