// Small SVG charts, drawn at the width that they are shown at, so that text stays legible on a phone.

const MARGIN = { left: 58, right: 20, top: 26, bottom: 50 };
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
  return (value) => from + (to - from) * Math.max(-50, (warp(value) - low) / (high - low));
}

export class Chart {
  // An axis is { label, range, ticks, log }. Along the bottom, `second` gives each tick another number.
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
      if (xAxis.second) this.add("text", { x: this.x(tick), y: bottom + 30, "text-anchor": "middle" }, xAxis.second(tick));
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

  // It is drawn in a window of its own, so that it ends where it leaves the plot.
  line(xs, ys, style, name) {
    const { left, right, top, bottom } = this.box;
    const [width, height] = [right - left, bottom - top + 2];
    const window = this.add("svg", { x: left, y: top - 1, width, height, viewBox: `${left} ${top - 1} ${width} ${height}` });
    window.append(this.add("polyline", { class: `line ${style}`, points: xs.map((x, index) => `${this.x(x)},${this.y(ys[index])}`).join(" ") }));
    this.legendAt += this.add("text", { class: style, x: this.legendAt, y: 16 }, name).getComputedTextLength() + 14;
    return this;
  }

  rule(x) {
    const [low, high] = this.axes.xAxis.range;
    if (x >= low && x <= high) this.add("line", { class: "rule", x1: this.x(x), x2: this.x(x), y1: this.box.top, y2: this.box.bottom });
    return this;
  }

  // Says what lies under the pointer, or where the arrow keys have led. The places are numbered as `cells` takes them.
  readout(columns, rows, describe) {
    const { left, right, top, bottom } = this.box;
    const holder = this.svg.parentNode;
    const cursor = this.add("circle", { class: "cursor", r: 0 });
    let [column, row] = [columns >> 1, rows >> 1];
    const show = (across, up) => {
      [column, row] = [Math.min(Math.max(across, 0), columns - 1), Math.min(Math.max(up, 0), rows - 1)];
      const place = { r: 4, cx: left + ((column + 0.5) / columns) * (right - left), cy: rows > 1 ? bottom - ((row + 0.5) / rows) * (bottom - top) : bottom };
      Object.entries(place).forEach(([name, value]) => cursor.setAttribute(name, value));
      holder.nextElementSibling.value = describe(row * columns + column);
    };
    holder.nextElementSibling.value = "";
    holder.onfocus = () => show(column, row);
    holder.onpointermove = ({ clientX, clientY }) => {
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

  mark(x, y) {
    const within = (value, { range }) => value >= range[0] && value <= range[1];
    if (within(x, this.axes.xAxis) && within(y, this.axes.yAxis)) this.add("circle", { class: "mark", cx: this.x(x), cy: this.y(y), r: 5 });
    return this;
  }

  // Values run along each row, from the bottom one up.
  cells(columns, values, inDomain, simulated) {
    const { left, right, top, bottom } = this.box;
    const [width, height] = [(right - left) / columns, ((bottom - top) * columns) / values.length];
    values.forEach((value, index) => {
      const place = { x: left + (index % columns) * width, y: bottom - (Math.floor(index / columns) + 1) * height };
      this.add("rect", { ...place, width, height, fill: inDomain[index] ? shade(value) : "#999", "shape-rendering": "crispEdges" });
      if (inDomain[index] && simulated[index]) this.add("circle", { class: "simulated", cx: place.x + width / 2, cy: place.y + height / 2, r: 1 });
    });
    const keys = [["0", shade(0)], ["0.5", shade(0.5)], ["1", shade(1)], ["out of domain", "#999"]];
    for (const [label, fill] of keys) {
      this.add("rect", { class: "grid", x: this.legendAt, y: 6, width: 12, height: 12, fill });
      this.legendAt += this.add("text", { x: this.legendAt + 16, y: 16 }, label).getComputedTextLength() + 28;
    }
    return this;
  }
}
