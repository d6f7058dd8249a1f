
"use strict";
const element = (id) => document.getElementById(id);
const content = JSON.parse(element("content").textContent);
const frames = content.axis.values.length;
// Viridis, at nine evenly spaced places.
const COLOURS = [[68, 1, 84], [71, 45, 123], [59, 82, 139], [44, 114, 142], [33, 145, 140],
  [40, 174, 128], [94, 201, 98], [173, 220, 48], [253, 231, 37]];
const DRAG_PIXELS = 4; // on the screen: a shorter drag is a click

// Places are [column, row], in pixels of the stored image.
let outline = []; // one place for a point, or the corners of a region
let line = [];
let timer = null;

// The data

const decoded = new Map();

function numbers(text, Kind) {
  if (!decoded.has(text)) {
    const letters = atob(text), bytes = new Uint8Array(letters.length);
    for (let n = 0; n < bytes.length; n++) bytes[n] = letters.charCodeAt(n);
    decoded.set(text, new Kind(bytes.buffer));
  }
  return decoded.get(text);
}

const chosen = (id) => Number(element(id).value);
const slice = () => content.slices[chosen("slice")];
const pixels = () => slice().shape[0] * slice().shape[1];
const shown = (value) => (Number.isFinite(value) ? String(Number(value.toPrecision(4))) : "NaN");
const clamp = (value, low, high) => Math.min(high, Math.max(low, value));

function seriesReader() {
  const stored = numbers(content.series[chosen("series")].slices[chosen("slice")], Uint16Array);
  const { least, step, nan } = content.scale, count = pixels();
  return (frame, pixel) => {
    const value = stored[frame * count + pixel];
    return value === nan ? NaN : least + step * value;
  };
}

// At the current frame, if the map has frames.
function mapValues(map) {
  const values = numbers(map.slices[chosen("slice")], Float32Array);
  const first = values.length > pixels() ? chosen("frame") * pixels() : 0;
  return values.subarray(first, first + pixels());
}

function pixelAt([column, row]) {
  const [rows, columns] = slice().shape;
  return clamp(Math.floor(row), 0, rows - 1) * columns + clamp(Math.floor(column), 0, columns - 1);
}

// As a table of regions counts voxels. Of a reduced pixel, it names the first.
function voxelName(pixel) {
  const [first, below, beside] = slice().voxels, columns = slice().shape[1];
  const row = Math.floor(pixel / columns) * content.binning, column = (pixel % columns) * content.binning;
  const [x, y] = first.map((at, n) => at + row * (below[n] - at) + column * (beside[n] - at));
  return `x ${x}, y ${y}, slice ${slice().number}`;
}

// Those whose centres lie inside the outline, by the count of crossings.
function selectedPixels() {
  const [rows, columns] = slice().shape, found = [];
  for (let row = 0; row < rows && outline.length > 2; row++) {
    const y = row + 0.5, crossings = [];
    outline.forEach(([x0, y0], n) => {
      const [x1, y1] = outline[(n + 1) % outline.length];
      if (y0 <= y !== y1 <= y) crossings.push(x0 + ((y - y0) / (y1 - y0)) * (x1 - x0));
    });
    for (let column = 0; column < columns && crossings.length; column++) {
      if (crossings.filter((x) => x < column + 0.5).length % 2) found.push(row * columns + column);
    }
  }
  return found.length ? found : [pixelAt(outline[0])];
}

// The pictures

function colourAt(share) {
  const place = clamp(share || 0, 0, 1) * (COLOURS.length - 1);
  const below = Math.min(Math.floor(place), COLOURS.length - 2);
  return COLOURS[below].map((own, n) => own + (place - below) * (COLOURS[below + 1][n] - own));
}

function greyScale() {
  const black = chosen("black"), range = chosen("white") - black;
  return (value) => clamp((255 * (value - black)) / range || 0, 0, 255);
}

// colourOf(pixel) is a grey level, or [red, green, blue].
function paint(canvas, rows, columns, colourOf) {
  [canvas.height, canvas.width] = [rows, columns];
  const picture = new ImageData(columns, rows), bytes = picture.data.fill(255);
  for (let pixel = 0; pixel < rows * columns; pixel++) {
    const colour = colourOf(pixel);
    for (let n = 0; n < 3; n++) bytes[4 * pixel + n] = colour[n] ?? colour;
  }
  canvas.getContext("2d").putImageData(picture, 0, 0);
}

function addShape(parent, kind, attributes, text = "") {
  const shape = document.createElementNS(parent.namespaceURI, kind);
  for (const [name, value] of Object.entries(attributes)) shape.setAttribute(name, value);
  shape.textContent = text;
  parent.append(shape);
}

function drawImage() {
  const [rows, columns] = slice().shape, frame = chosen("frame"), read = seriesReader();
  const grey = greyScale(), map = content.maps[chosen("map")], layer = map && mapValues(map);
  const opacity = chosen("opacity"), low = chosen("map-low"), range = chosen("map-high") - low;
  paint(element("image"), rows, columns, (pixel) => {
    const level = grey(read(frame, pixel));
    if (!layer || !Number.isFinite(layer[pixel])) return level;
    return colourAt((layer[pixel] - low) / range).map((own) => level + opacity * (own - level));
  });
  const ratio = columns / (rows * slice().aspect);
  Object.assign(element("picture").style, { aspectRatio: ratio, width: `min(100%, ${68 * ratio}vh)` });
}

function drawMarks() {
  const marks = element("marks"), [rows, columns] = slice().shape, size = Math.max(rows, columns) / 120;
  marks.replaceChildren();
  marks.setAttribute("viewBox", `0 0 ${columns} ${rows}`);
  addShape(marks, "polyline", { class: "line", points: line.join(" ") });
  addShape(marks, "circle", { class: "start", cx: line[0][0], cy: line[0][1], r: size });
  const [x, y] = outline[0].map((at) => Math.floor(at) + 0.5);
  if (outline.length > 1) addShape(marks, "polygon", { points: outline.join(" ") });
  else addShape(marks, "circle", { cx: x, cy: y, r: Math.max(0.6, size) });
}

function drawProfile() {
  const [[x0, y0], [x1, y1]] = line, read = seriesReader(), grey = greyScale();
  const steps = Math.max(1, Math.round(Math.max(Math.abs(x1 - x0), Math.abs(y1 - y0))));
  paint(element("profile"), steps, frames, (pixel) => {
    const share = (Math.floor(pixel / frames) + 0.5) / steps;
    return grey(read(pixel % frames, pixelAt([x0 + share * (x1 - x0), y0 + share * (y1 - y0)])));
  });
}

// Round values that cover low to high.
function ticks(low, high) {
  if (!(high > low)) [low, high] = [low - (Math.abs(low) || 1), low + (Math.abs(low) || 1)];
  const power = 10 ** Math.floor(Math.log10((high - low) / 5));
  const step = power * [1, 2, 5, 10].find((factor) => (high - low) / (factor * power) <= 6);
  const first = Math.floor(low / step), count = Math.ceil(high / step) - first + 1;
  return Array.from({ length: count }, (_, n) => (first + n) * step);
}

function plot(times, values) {
  const chart = element("curve"), known = values.filter(Number.isFinite);
  chart.replaceChildren();
  if (!known.length) return;
  const xs = ticks(Math.min(...times), Math.max(...times));
  const ys = ticks(Math.min(...known), Math.max(...known));
  const x = (value) => 62 + (440 * (value - xs[0])) / (xs.at(-1) - xs[0]);
  const y = (value) => 204 - (196 * (value - ys[0])) / (ys.at(-1) - ys[0]);
  for (const tick of ys) {
    addShape(chart, "line", { class: "grid", x1: 62, x2: 502, y1: y(tick), y2: y(tick) });
    addShape(chart, "text", { x: 56, y: y(tick) + 4, "text-anchor": "end" }, shown(tick));
  }
  for (const tick of xs) addShape(chart, "text", { x: x(tick), y: 219, "text-anchor": "middle" }, shown(tick));
  addShape(chart, "text", { x: 282, y: 236, "text-anchor": "middle" }, content.axis.name);
  const now = x(times[chosen("frame")]);
  addShape(chart, "line", { class: "now", x1: now, x2: now, y1: 8, y2: 204 });
  const points = times.map((time, n) => [x(time), y(values[n])]).filter(([, up]) => Number.isFinite(up));
  points.sort((a, b) => a[0] - b[0]); // inversion times need not be in order
  addShape(chart, "polyline", { points: points.join(" ") });
  for (const [cx, cy] of frames <= 60 ? points : []) addShape(chart, "circle", { cx, cy, r: 2.2 });
}

function mean(values) {
  const known = values.filter(Number.isFinite);
  return known.reduce((sum, value) => sum + value, 0) / known.length;
}

let selection = { pixels: [], curve: [] };

function measure() {
  const pixels = selectedPixels(), read = seriesReader(), times = content.axis.values;
  const curve = times.map((_, frame) => mean(pixels.map((pixel) => read(frame, pixel))));
  selection = { pixels, curve };
  element("curve-name").textContent =
    pixels.length > 1 ? `Mean of ${pixels.length} pixels` : `At ${voxelName(pixels[0])}`;
  const rows = times.map((time, frame) => `${time}\t${Number(curve[frame].toPrecision(6))}`);
  element("numbers").textContent = [`${content.axis.name}\tvalue`, ...rows].join("\n");
}

function drawFrame() {
  const frame = chosen("frame"), { name, values, numbers } = content.axis;
  drawImage();
  plot(values, selection.curve);
  const [what, unit] = name.replace(")", "").split(" (");
  element("frame-name").textContent = unit ? `${numbers[frame]}: ${shown(values[frame])} ${unit}` : `${what} ${numbers[frame]}`;
  const figures = content.maps.map((map) => {
    const values = mapValues(map);
    return `${map.name} ${shown(mean(selection.pixels.map((pixel) => values[pixel])))} ${map.unit}`.trim();
  });
  element("map-values").textContent = figures.join(" · ");
}

function drawAll() {
  element("slice-name").textContent = slice().number;
  measure();
  drawFrame();
  drawMarks();
  drawProfile();
}

// The controls

function step(id, by, wraps) {
  const count = Number(element(id).max) + 1, next = chosen(id) + by;
  element(id).value = wraps ? (next + count) % count : next;
  (id === "frame" ? drawFrame : drawAll)();
}

function playOrPause() {
  const milliseconds = clamp(1000 * content.seconds, 30, 200);
  timer = timer ? clearInterval(timer) : setInterval(() => step("frame", 1, true), milliseconds);
  element("play").textContent = timer ? "Pause" : "Play";
}

function chooseMap() {
  const map = content.maps[chosen("map")];
  element("scale-row").hidden = !map;
  if (map) {
    [element("map-low").value, element("map-high").value] = map.window.map(shown);
    element("map-unit").textContent = map.unit;
  }
  drawFrame();
}

function placeOf(event) {
  const box = element("picture").getBoundingClientRect(), [rows, columns] = slice().shape;
  return [(columns * (event.clientX - box.left)) / box.width, (rows * (event.clientY - box.top)) / box.height];
}

function followPointer(picture) {
  let pressed = null, isDragging = false;
  picture.onpointerdown = (event) => {
    picture.setPointerCapture(event.pointerId);
    [pressed, isDragging] = [event, false];
  };
  picture.onpointermove = (event) => {
    const pixel = pixelAt(placeOf(event)), map = content.maps[chosen("map")];
    const value = `${shown(seriesReader()(chosen("frame"), pixel))} ${content.unit}`.trim();
    const layer = map ? `; ${map.name} ${shown(mapValues(map)[pixel])} ${map.unit}` : "";
    element("readout").textContent = `${voxelName(pixel)}: ${value}${layer}`;
    if (!pressed) return;
    const distance = Math.hypot(event.clientX - pressed.clientX, event.clientY - pressed.clientY);
    if (!isDragging && distance < DRAG_PIXELS) return;
    if (element("draw-line").checked) line = [placeOf(pressed), placeOf(event)];
    else outline = [...(isDragging ? outline : [placeOf(pressed)]), placeOf(event)];
    isDragging = true;
    drawMarks();
  };
  picture.onpointerup = (event) => {
    if (pressed && !isDragging) outline = [placeOf(event)];
    pressed = null;
    drawAll();
  };
}

function followKeys(event) {
  const actions = {
    " ": playOrPause,
    ArrowLeft: () => step("frame", -1, true),
    ArrowRight: () => step("frame", 1, true),
    ArrowDown: () => step("slice", -1, false),
    ArrowUp: () => step("slice", 1, false),
  };
  if (actions[event.key] && !event.target.matches("input, select, button, summary")) {
    event.preventDefault();
    actions[event.key]();
  }
}

function start() {
  document.title = element("title").textContent = content.title;
  for (const id of ["warnings", "facts"]) {
    for (const text of content[id]) element(id).appendChild(document.createElement("li")).textContent = text;
  }
  element("reduced").textContent = content.reduced;
  content.series.forEach((own, n) => element("series").add(new Option(own.name, n)));
  content.maps.forEach((own, n) => element("map").add(new Option(own.name, n)));
  element("frame").max = frames - 1;
  element("slice").max = content.slices.length - 1;
  element("slice").value = Math.floor(content.slices.length / 2);
  [element("black").value, element("white").value] = content.window.map(shown);
  const isNeeded = {
    reduced: content.reduced,
    "frame-row": frames > 1,
    "slice-row": content.slices.length > 1,
    "series-row": content.series.length > 1,
    "map-row": content.maps.length,
  };
  for (const [id, needed] of Object.entries(isNeeded)) element(id).hidden = !needed;
  paint(element("colours"), 1, 256, (pixel) => colourAt(pixel / 255));

  const [rows, columns] = slice().shape, middle = Math.floor(columns / 2) + 0.5;
  outline = [[middle, rows / 2]];
  line = [[middle, 0], [middle, rows]];
  for (const id of ["frame", "opacity", "map-low", "map-high"]) element(id).oninput = drawFrame;
  for (const id of ["slice", "series", "black", "white"]) element(id).oninput = drawAll;
  element("brightness").oninput = () => {
    const range = (content.window[1] - content.window[0]) / 2 ** chosen("brightness");
    element("white").value = shown(chosen("black") + range);
    drawAll();
  };
  element("map").onchange = chooseMap;
  element("play").onclick = playOrPause;
  document.onkeydown = followKeys;
  followPointer(element("picture"));
  drawAll();
  chooseMap();
}

start();
