"use strict";
// A cell's low bits count the stops whose set holds it. See level_map.py.
const DEPTH = 15, PREDICTED = 16, TRUE = 32, LEFT_OUT = 64;
const MARK = "#ffd400", GROUND = "#14161a";

function element(tag, text = "", className = "") {
  return Object.assign(document.createElement(tag), { textContent: text, className });
}

async function inflated(base64) {
  const bytes = Uint8Array.from(atob(base64), (letter) => letter.charCodeAt(0));
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  return new Uint8Array(await new Response(stream).arrayBuffer());
}

async function decoded(json) {
  const view = JSON.parse(json), area = view.rows * view.columns;
  for (const layer of view.layers) {
    const cells = await inflated(layer.cells);
    layer.slices = view.slices.map((_, index) => cells.subarray(index * area, (index + 1) * area));
    layer.codes = layer.slices.map((slice) => {
      const seen = new Uint8Array(2 * LEFT_OUT);
      for (let cell = 0; cell < area; cell++) seen[slice[cell]] = 1;
      return [...seen.keys()].filter((code) => seen[code]);
    });
  }
  if (view.scan) {
    view.sheet = Object.assign(new Image(), { src: view.scan });
    await view.sheet.decode();
  }
  return view;
}

// For each code, its index in the layer's parts at this stop, or -1.
function partsAt(view, layer, stop) {
  const least = layer.shrinks ? stop + 1 : Math.max(view.stops.length - stop, 1);
  return Array.from({ length: 2 * LEFT_OUT }, (_, code) => {
    if (code & LEFT_OUT) return 1;
    const inSet = (code & DEPTH) >= least;
    return layer.partOf[inSet + (code & PREDICTED ? 2 : 0) + (code & TRUE ? 4 : 0)];
  });
}

function coloured(view, layer, parts, slice) {
  const colours = layer.parts.map(([name, colour]) => {
    const opacity = !view.scan ? 255 : name === "margin" ? 90 : 180;
    return [1, 3, 5].map((at) => parseInt(colour.slice(at, at + 2), 16)).concat(opacity);
  });
  const picture = new ImageData(view.columns, view.rows);
  layer.slices[slice].forEach((code, cell) => {
    if (parts[code] >= 0) picture.data.set(colours[parts[code]], 4 * cell);
  });
  const canvas = Object.assign(element("canvas"), { width: view.columns, height: view.rows });
  canvas.getContext("2d").putImageData(picture, 0, 0);
  return canvas;
}

function paint(canvas, view, layer, parts, slice, scanAlone) {
  const { rows, columns, ring } = view, zoom = Math.ceil(600 / Math.max(rows, columns));
  const [width, height] = [canvas.width, canvas.height] = [zoom * columns, zoom * rows];
  const pen = canvas.getContext("2d");
  pen.fillStyle = GROUND;
  pen.fillRect(0, 0, width, height);
  if (view.scan) {
    const side = view.sheet.width / columns;
    const left = (slice % side) * columns, top = Math.floor(slice / side) * rows;
    pen.drawImage(view.sheet, left, top, columns, rows, 0, 0, width, height);
  }
  if (view.scan && scanAlone) return;
  pen.imageSmoothingEnabled = false;
  pen.drawImage(coloured(view, layer, parts, slice), 0, 0, width, height);
  if (ring && ring.first <= slice && slice <= ring.last) {
    const x = zoom * (ring.column + 0.5), y = zoom * (ring.row + 0.5);
    pen.strokeStyle = MARK;
    pen.lineWidth = 2;
    pen.ellipse(x, y, width / 30, (view.aspect * height) / 30, 0, 0, 2 * Math.PI);
    pen.stroke();
  }
}

// Each slice takes the colour of the first part that it has: the errors, if there are any.
function paintStrip(canvas, layer, parts) {
  [canvas.width, canvas.height] = [layer.codes.length, 1];
  const pen = canvas.getContext("2d");
  layer.codes.forEach((codes, slice) => {
    const first = Math.min(...codes.map((code) => parts[code]).filter((part) => part >= 0));
    pen.fillStyle = layer.parts[first]?.[1] ?? GROUND;
    pen.fillRect(slice, 0, 1, 1);
  });
}

function panelFor(view, layer) {
  const panel = element("figure"), frame = element("div", "", "frame");
  const legend = element("figcaption");
  frame.style.aspectRatio = view.aspect;
  frame.style.maxWidth = `${Math.min(view.aspect, 1.5) * 32}rem`;
  frame.append(element("canvas"), ...view.letters.map((letter) => element("b", letter)));
  const codes = [...new Set(layer.codes.flat())], stops = view.stops.length ? view.stops : [null];
  const used = stops
    .map((_, stop) => partsAt(view, layer, stop))
    .flatMap((parts) => codes.map((code) => parts[code]));
  for (const [name, colour] of layer.parts.filter((_, index) => used.includes(index))) {
    legend.appendChild(element("span", name, "swatch")).style.borderColor = colour;
  }
  panel.append(frame, legend);
  return panel;
}

function setUp(root) {
  const part = (name) => root.querySelector(`.${name}`);
  const sources = root.querySelectorAll("script"), cases = part("cases");
  const slice = part("slice"), stop = part("stop"), scanAlone = part("alone");
  let view;

  function draw() {
    const at = stop.valueAsNumber, shown = view.stops[at];
    view.layers.forEach((layer, index) => {
      const parts = partsAt(view, layer, at);
      const canvas = part("panels").querySelectorAll("canvas")[index];
      paint(canvas, view, layer, parts, slice.valueAsNumber, scanAlone.checked);
      paintStrip(part("strips").children[index], layer, parts);
    });
    part("place").value = `${view.plane} ${view.slices[slice.value]} of ${view.total}`;
    part("probability").value = shown?.probability ?? "";
    stop.setAttribute("aria-valuetext", part("probability").value);
    part("other").style.visibility = shown && !shown.calibrated ? "visible" : "hidden";
    const facts = [["Predicted", view.predicted], ...view.intervals, ...(shown?.facts ?? [])];
    part("facts").replaceChildren(
      ...facts.flatMap(([name, value]) => [element("dt", name), element("dd", value)]),
    );
  }

  async function show() {
    const index = cases.selectedIndex, kept = view?.stops[stop.value]?.probability;
    root.ariaBusy = "true";
    const loaded = await decoded(sources[index].textContent);
    if (index !== cases.selectedIndex) return;
    view = loaded;
    part("panels").replaceChildren(...view.layers.map((layer) => panelFor(view, layer)));
    part("strips").replaceChildren(...view.layers.map(() => element("canvas")));
    part("ticks").replaceChildren(
      ...view.stops.map((s) => element("span", s.probability, s.calibrated ? "calibrated" : "")),
    );
    [slice.max, stop.max] = [view.slices.length - 1, Math.max(view.stops.length - 1, 0)];
    slice.value = view.start;
    part("heading").textContent = cases.selectedOptions[0].parentElement.label;
    const same = view.stops.findIndex((s) => s.probability === kept);
    stop.value = same >= 0 ? same : view.stops.findIndex((s) => s.calibrated);
    part("slices").hidden = !view.plane;
    part("stops").hidden = view.stops.length < 2;
    part("in-review").hidden = view.stops.length > 0;
    part("coarse").hidden = !view.coarse;
    scanAlone.parentElement.hidden = !view.scan;
    draw();
    root.ariaBusy = "false";
  }

  function turn(step) {
    cases.selectedIndex = (cases.selectedIndex + step + cases.length) % cases.length;
    show();
  }

  cases.addEventListener("change", show);
  part("previous").addEventListener("click", () => turn(-1));
  part("next").addEventListener("click", () => turn(1));
  for (const control of [slice, stop, scanAlone]) control.addEventListener("input", draw);
  part("panels").addEventListener("wheel", (event) => {
    if (view.slices.length < 2 || event.ctrlKey || !event.target.closest(".frame")) return;
    event.preventDefault();
    slice.valueAsNumber += Math.sign(event.deltaY);
    draw();
  }, { passive: false });
  root.hidden = false;
  show();
}

if ("DecompressionStream" in window) document.querySelectorAll(".viewer").forEach(setUp);
