// The report's map. Text from the store reaches the page only through textContent and the canvas.
"use strict";

const MARGIN = { left: 76, right: 20, top: 14, bottom: 50 };
const DOT_REACH = 12; // pixels within which the pointer picks a dot
const byId = (id) => document.getElementById(id);

function element(parent, tag, properties = {}) {
  return parent.appendChild(Object.assign(document.createElement(tag), properties));
}

async function unpack(text, Type) {
  const bytes = Uint8Array.from(atob(text), (sign) => sign.charCodeAt(0));
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  const planes = new Uint8Array(await new Response(stream).arrayBuffer());
  const width = Type.BYTES_PER_ELEMENT, count = planes.length / width;
  return new Type(planes.map((_, i) => planes[(i % width) * count + Math.floor(i / width)]).buffer);
}

function digits(value, count = 4) {
  if (Number.isNaN(value)) return "none";
  const rounded = Number(value.toPrecision(count)), size = Math.abs(rounded);
  return size && (size < 1e-4 || size >= 1e7) ? rounded.toExponential() : String(rounded);
}

function extent(values) {
  let low = Infinity, high = -Infinity;
  for (const value of values) {
    if (Number.isFinite(value)) [low, high] = [Math.min(low, value), Math.max(high, value)];
  }
  return low > high ? [0, 1] : low === high ? [low - (Math.abs(low) || 1) / 2, high + (Math.abs(low) || 1) / 2] : [low, high];
}

function ticks(low, high, log) {
  if (log && high / low >= 10) {
    const decades = Math.log10(high / low), found = [];
    for (let power = Math.floor(Math.log10(low)); 10 ** power <= high; power += Math.ceil(decades / 8)) {
      found.push(...(decades < 3 ? [1, 2, 5] : [1]).map((factor) => factor * 10 ** power));
    }
    return found.filter((value) => value >= low && value <= high);
  }
  const unit = 10 ** Math.floor(Math.log10((high - low) / 7));
  const step = [1, 2, 5, 10].find((factor) => (high - low) / (factor * unit) <= 7) * unit;
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, i) => (first + i) * step);
}

// Places an axis between two pixels, leaving `room` (a share of its length) at both ends.
function scaleOf(axis, from, to, room) {
  const [forth, back] = axis.log ? [Math.log, Math.exp] : [Number, Number];
  let [low, high] = axis.legend ? [-0.5, axis.legend.length - 0.5] : extent(Float64Array.from(axis.values, forth));
  [low, high] = [low - room * (high - low), high + room * (high - low)];
  const marks = axis.legend
    ? axis.legend.map((entry, i) => [i, entry.words])
    : ticks(back(low), back(high), axis.log).map((value) => [value, digits(value, 10)]);
  return { name: axis.name, marks, pixel: (value) => from + ((forth(value) - low) / (high - low)) * (to - from) };
}

// For each pixel along a scale, the index of the nearest value of an axis, which may be uneven or unordered.
function nearest(values, scale, from, length, ratio) {
  const pixels = Array.from(values, scale.pixel), order = [...pixels.keys()].sort((a, b) => pixels[a] - pixels[b]);
  let place = 0;
  return Array.from({ length }, (_, i) => {
    while (place + 1 < order.length && (pixels[order[place]] + pixels[order[place + 1]]) / 2 < from + (i + 0.5) / ratio) place++;
    return order[place];
  });
}

const channels = (colour) => [1, 3, 5].map((at) => parseInt(colour.slice(at, at + 2), 16));
const isInked = (hatch, x, y) => (hatch[0] === "/" ? (x + y) % 7 === 0 : hatch[0] === "." && x % 5 < 2 && y % 5 < 2);

// Fills a canvas pixel by pixel. `paintAt(x, y)` gives { rgb, hatch }, or nothing to leave the pixel white.
function paint(context, left, top, width, height, paintAt) {
  const image = context.createImageData(width, height);
  image.data.fill(255);
  for (let y = 0; y < height; y++) {
    for (let x = 0; x < width; x++) {
      const ink = paintAt(x, y);
      if (ink) image.data.set(isInked(ink.hatch, x, y) ? [51, 51, 51] : ink.rgb, 4 * (y * width + x));
    }
  }
  context.putImageData(image, left, top);
}

class Viewer {
  constructor(data) {
    this.data = data;
    this.axes = data.axes.filter((axis) => axis.values.length > 1 || data.points === 1);
    this.view = { layer: data.layers[0], x: this.axes[0], y: this.axes[1] };
    this.ramp = data.ramp.map((colour) => ({ rgb: channels(colour), hatch: "" }));
    let stride = 1;
    for (const axis of [...this.axes].reverse()) {
      Object.assign(axis, { stride, place: Math.floor((axis.values.length - 1) / 2) });
      stride *= axis.values.length;
    }
    this.addControls();
    byId("map").addEventListener("pointermove", (event) => this.hover(event.offsetX, event.offsetY));
    byId("map").addEventListener("pointerleave", () => (byId("tip").hidden = true));
    addEventListener("resize", () => this.draw());
    this.draw();
  }

  addControls() {
    this.menus = {};
    const choices = { layer: this.data.layers, ...(this.axes.length > 2 && { x: this.axes, y: this.axes }) };
    for (const [key, items] of Object.entries(choices)) {
      const label = element(byId("controls"), "label", { textContent: key === "layer" ? "show" : key });
      const menu = (this.menus[key] = element(label, "select", { id: key }));
      items.forEach((item) => element(menu, "option", { textContent: item.name }));
      menu.onchange = () => {
        const other = { x: "y", y: "x" }[key], chosen = items[menu.selectedIndex];
        if (other && this.view[other] === chosen) this.view[other] = this.view[key];
        this.view[key] = chosen;
        this.draw();
      };
    }
    for (const axis of this.data.cells ? this.axes : []) {
      axis.label = element(byId("controls"), "label", { textContent: axis.name });
      const slider = element(axis.label, "input", { type: "range", max: axis.values.length - 1, value: axis.place });
      axis.output = element(axis.label, "output");
      slider.oninput = () => {
        axis.place = Number(slider.value);
        this.draw();
      };
    }
  }

  draw() {
    const canvas = byId("map"), ratio = devicePixelRatio, { layer, x, y } = this.view;
    Object.assign(canvas, { width: canvas.clientWidth * ratio, height: canvas.clientHeight * ratio });
    canvas.setAttribute("aria-label", `${layer.name} over ${x.name}${y ? ` and ${y.name}` : ""}`);
    const context = canvas.getContext("2d");
    context.scale(ratio, ratio);
    context.font = "13px system-ui, sans-serif";
    const widest = y || !layer.legend ? 0 : Math.max(...layer.legend.map((entry) => context.measureText(entry.words).width));
    const box = { left: Math.max(MARGIN.left, Math.min(Math.ceil(widest) + 36, 260)), top: MARGIN.top };
    Object.assign(box, { right: canvas.clientWidth - MARGIN.right, bottom: canvas.clientHeight - MARGIN.bottom });
    const room = (axis) => (this.data.cells ? 0.5 / (axis.values.length - 1) : 0.02);
    const scales = [scaleOf(x, box.left, box.right, room(x)), scaleOf(y ?? layer, box.bottom, box.top, room(y))];
    const inkOf = this.drawLegend(layer);
    this.pointAt = this.data.cells ? this.drawCells(context, box, scales, inkOf) : this.drawDots(context, scales, inkOf);
    this.drawFrame(context, box, scales);
    for (const key of ["x", "y"]) if (this.menus[key]) this.menus[key].selectedIndex = this.axes.indexOf(this.view[key]);
    byId("about").textContent = `${layer.name}: ${layer.about}. Point at the map for the values there.`;
  }

  // Returns the ink of a value.
  drawLegend(layer) {
    byId("legend").replaceChildren();
    const swatch = (item, width, paintAt) => paint(element(item, "canvas", { width, height: 14 }).getContext("2d"), 0, 0, width, 14, paintAt);
    if (layer.legend) {
      const inks = layer.legend.map((entry) => ({ rgb: channels(entry.colour), hatch: entry.hatch }));
      layer.legend.forEach((entry, i) => {
        const item = element(byId("legend"), "li");
        swatch(item, 22, () => inks[i]);
        item.append(entry.words);
      });
      return (value) => inks[value];
    }
    const [low, high] = extent(layer.values), item = element(byId("legend"), "li"), count = this.ramp.length;
    item.append(digits(low));
    swatch(item, 4 * count, (x) => this.ramp[Math.floor(x / 4)]);
    item.append(digits(high));
    return (value) => this.ramp[Math.min(Math.floor(((value - low) / (high - low)) * count), count - 1)];
  }

  // This and drawDots return a function from a pixel to the index of its point.
  drawCells(context, box, scales, inkOf) {
    const { layer, x, y } = this.view, ratio = devicePixelRatio;
    let offset = 0;
    for (const axis of this.axes) {
      const held = axis !== x && axis !== y;
      axis.label.style.display = held ? "" : "none";
      axis.output.textContent = digits(axis.values[axis.place], 6);
      if (held) offset += axis.place * axis.stride;
    }
    const [width, height] = [box.right - box.left, box.bottom - box.top].map((length) => Math.round(length * ratio));
    const columns = nearest(x.values, scales[0], box.left, width, ratio), rows = nearest(y.values, scales[1], box.top, height, ratio);
    const index = (i, j) => offset + columns[i] * x.stride + rows[j] * y.stride;
    paint(context, box.left * ratio, box.top * ratio, width, height, (i, j) => inkOf(layer.values[index(i, j)]));
    return (i, j) => index(Math.floor((i - box.left) * ratio), Math.floor((j - box.top) * ratio));
  }

  drawDots(context, scales, inkOf) {
    const { layer, x, y } = this.view, radius = Math.max(2, Math.min(5, 150 / Math.sqrt(this.data.points)));
    const dots = Array.from(x.values, (value, i) => [scales[0].pixel(value), scales[1].pixel((y ?? layer).values[i])]);
    dots.forEach((dot, i) => {
      context.fillStyle = `rgb(${inkOf(layer.values[i])?.rgb ?? [255, 255, 255]})`;
      context.beginPath();
      context.arc(...dot, radius, 0, 2 * Math.PI);
      context.fill();
    });
    return (i, j) => {
      const distances = dots.map((dot) => Math.hypot(dot[0] - i, y ? dot[1] - j : 0));
      const least = Math.min(DOT_REACH, ...distances.filter(Number.isFinite));
      return distances.includes(least) ? distances.indexOf(least) : NaN;
    };
  }

  drawFrame(context, box, [across, up]) {
    Object.assign(context, { fillStyle: "#222", strokeStyle: "#222", textAlign: "center", textBaseline: "middle" });
    context.strokeRect(box.left, box.top, box.right - box.left, box.bottom - box.top);
    for (const [value, words] of across.marks) {
      context.fillRect(across.pixel(value) - 0.5, box.bottom, 1, 5);
      context.fillText(words, across.pixel(value), box.bottom + 16);
    }
    context.fillText(across.name, (box.left + box.right) / 2, box.bottom + 38);
    context.textAlign = "right";
    for (const [value, words] of up.marks) {
      context.fillRect(box.left - 5, up.pixel(value) - 0.5, 5, 1);
      context.fillText(words, box.left - 9, up.pixel(value), box.left - 28);
    }
    context.textAlign = "center";
    context.rotate(-Math.PI / 2);
    context.fillText(up.name, -(box.top + box.bottom) / 2, 10);
  }

  hover(i, j) {
    const tip = byId("tip"), canvas = byId("map"), point = this.pointAt(i, j);
    tip.hidden = Number.isNaN(point);
    if (tip.hidden) return;
    const placeOn = (axis) => (this.data.cells ? Math.floor(point / axis.stride) % axis.values.length : point);
    const coordinates = this.axes.map((axis) => `${axis.name} = ${digits(axis.values[placeOn(axis)], 6)}`);
    const groupOf = (layer) => layer.name.replace(/[^.]*$/, ""); // "final." for final.u, and "" for a plain name
    const groups = ["", this.data.layers.map(groupOf).find(Boolean), groupOf(this.view.layer)];
    const layers = this.data.layers.filter((layer) => groups.includes(groupOf(layer)));
    const values = layers.map(({ name, legend, values }) => `${name}: ${legend?.[values[point]].words ?? digits(values[point])}`);
    tip.textContent = [...coordinates, "", ...values].join("\n");
    tip.style.left = `${i > canvas.clientWidth / 2 ? i - tip.offsetWidth - 14 : i + 14}px`;
    tip.style.top = `${Math.max(0, Math.min(j, canvas.clientHeight - tip.offsetHeight))}px`;
  }
}

(async () => {
  const data = JSON.parse(byId("data").textContent);
  await Promise.all([
    ...data.axes.map(async (axis) => (axis.values = await unpack(axis.data, Float64Array))),
    ...data.layers.map(async (layer) => (layer.values = await unpack(layer.data, layer.legend ? Uint8Array : Float32Array))),
  ]);
  new Viewer(data);
})();
