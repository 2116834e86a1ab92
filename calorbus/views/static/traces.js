// Puts the points into the traces that calorbus.views.drawing.looks describes.
"use strict";

const GREY = "#5a6876";

// Plotly reads tags in text; users' names must stay text.
const asText = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
// Plotly would show a number as local time, but shows text as it is written.
const utc = (ms) => new Date(ms).toISOString().slice(0, -1);
const utcMs = (text) => Date.parse(text.length > 10 ? `${text.replace(" ", "T")}${text.length === 13 ? ":00" : ""}Z` : text);

function bytesOf(base64) {
  const letters = atob(base64), bytes = new Uint8Array(letters.length);
  for (let i = 0; i < bytes.length; i++) bytes[i] = letters.charCodeAt(i);
  return bytes;
}

function unpack({ offset, bytes, data }) {
  const values = new (bytes === 8 ? Float64Array : Float32Array)(bytesOf(data).buffer);
  return Array.from(values, (value) => value + offset);
}

function unpacked(figure) {
  const curves = figure.curves.map((c) => ({ ...c, x: unpack(c.x), y: unpack(c.y), std: c.std && unpack(c.std) }));
  let first = Infinity, last = -Infinity;
  for (const curve of curves) for (const x of curve.x) first = Math.min(first, x), last = Math.max(last, x);
  return { ...figure, curves, first, last };
}

// One closed outline for each unbroken stretch.
function band(x, y, half) {
  const outline = { x: [], y: [] };
  for (let start = 0, end = 0; start < y.length; start = ++end) {
    while (end < y.length && Number.isFinite(y[end] + half[end])) end++;
    if (end - start < 2) continue;
    for (let i = start; i < end; i++) outline.x.push(x[i]), outline.y.push(y[i] + half[i]);
    for (let i = end - 1; i >= start; i--) outline.x.push(x[i]), outline.y.push(y[i] - half[i]);
    outline.x.push(null), outline.y.push(null);
  }
  return outline;
}

// A curve against time, down to what `pixels` can show of a range. Beside the range, enough is kept to pan into.
function within(curve, [from, to], pixels) {
  const { x, y } = curve, kept = [], msPerPixel = (to - from) / pixels;
  if (x.length <= 2 * pixels || !(msPerPixel > 0)) return curve;
  const binOf = (ms) => {
    const pixel = (ms - from) / msPerPixel, beyond = pixel - Math.min(Math.max(pixel, 0), pixels);
    return Math.floor(pixel - beyond + 8 * Math.asinh(beyond / 64));
  };
  for (let first = 0, end = 0; first < x.length; first = end) {
    const bin = binOf(x[first]), known = Number.isFinite(y[first]);
    let low = first, high = first;
    for (end = first + 1; known && end < x.length && Number.isFinite(y[end]) && binOf(x[end]) === bin; end++) {
      if (y[end] < y[low]) low = end;
      if (y[end] > y[high]) high = end;
    }
    kept.push(...new Set([first, Math.min(low, high), Math.max(low, high), end - 1]));
  }
  const pick = (values) => values && kept.map((i) => values[i]);
  return { ...curve, x: pick(x), y: pick(y), std: pick(curve.std) };
}

function tracesOf(figure, range, pixels) {
  const timed = figure.x_label === null, bands = [], lines = [];
  for (const whole of figure.curves) {
    const curve = range ? within(whole, range, pixels) : whole, traces = structuredClone(whole.traces);
    const x = timed ? curve.x.map(utc) : curve.x, y = curve.y, half = curve.std?.map((std) => figure.stds_drawn * std);
    if (traces.band) bands.push({ ...traces.band, ...band(x, y, half) });
    else if (half) traces.line.error_y.array = half;
    lines.push({ ...traces.line, x, y });
    if (traces.trend) lines.push(traces.trend);
    const alone = (_, i) => Number.isFinite(y[i]) && !Number.isFinite(y[i - 1]) && !Number.isFinite(y[i + 1]);
    if (traces.dots && y.some(alone)) lines.push({ ...traces.dots, x: x.filter(alone), y: y.filter(alone) });
  }
  return [...bands, ...lines, ...structuredClone(figure.keys)];
}
