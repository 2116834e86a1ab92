// Turns the figures that calorbus.views.drawing.figure_data describes into Plotly's traces.
"use strict";

const COLOURS = ["#0b67a8", "#d55e00", "#009e73", "#a3519b", "#c99700", "#56b4e9", "#6b5b4b", "#d1335b", "#14293d", "#8fb339", "#f08cb4", "#6f5bd6"];
const SHADES = ["#46327e", "#365c8d", "#277f8e", "#1fa187", "#4ac16d", "#a0cf39", "#e3b505"];
const GREY = "#5a6876";
const HALVES = ["discharge", "charge", "pair", "fit"]; // these have the same colours in every figure
const SYMBOLS = ["circle", "diamond-open", "square", "triangle-up-open", "cross", "circle-open", "star", "square-open"];
const DASHES = ["solid", "dash", "dot", "dashdot", "longdash"];

// Plotly reads tags in text; users' names must stay text.
const asText = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
// Plotly would show a number as local time, but shows text as it is written.
const utc = (ms) => new Date(ms).toISOString().slice(0, -1);
const utcMs = (text) => Date.parse(text.length > 10 ? `${text.replace(" ", "T")}${text.length === 13 ? ":00" : ""}Z` : text);

// Labels write the enthalpy potential as U_H.
const asLabel = (text) => asText(text).replace(/U_H\b/g, "U<sub>H</sub>");
const yAxisOf = (lane) => (lane ? `y${lane + 1}` : "y");

function curveLabel(figure, { label, name, variant, shade }) {
  return [label || name, variant, shade === null ? "" : `${figure.shade_label.toLowerCase()} ${shade}`].filter(Boolean).join(", ");
}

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

function shadeColour(share) {
  const place = share * (SHADES.length - 1), below = Math.min(Math.floor(place), SHADES.length - 2);
  const mixed = [1, 3, 5].map((at) => {
    const [from, to] = [below, below + 1].map((stop) => parseInt(SHADES[stop].slice(at, at + 2), 16));
    return Math.round(from + (to - from) * (place - below)).toString(16).padStart(2, "0");
  });
  return `#${mixed.join("")}`;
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

// How curves are told apart: names by colour, and variants or a few shades by dash. Many shades take the colours.
function styles(figure) {
  const distinct = (values) => [...new Set(values)];
  const shades = distinct(figure.curves.map((c) => c.shade).filter((shade) => shade !== null)).sort((a, b) => b - a);
  const namesOf = (shaded) => distinct(figure.curves.filter((c) => (c.shade !== null) === shaded).map((c) => c.name));
  const barred = shades.length > 3 || (shades.length > 1 && namesOf(true).length === 1);
  const given = barred ? namesOf(false) : distinct(figure.curves.map((curve) => curve.name));
  const names = !barred && given.every((name) => HALVES.includes(name)) ? HALVES : given;
  const colours = barred ? ["#1c2733", "#d1335b", "#d55e00", "#a3519b"] : COLOURS, [high, low] = [shades[0], shades.at(-1)];
  const variantOf = ({ shade, variant }) => (shade === null ? variant : barred ? "" : `${figure.shade_label} ${shade}`);
  const variants = distinct([...shades.map((shade) => ({ shade })), ...figure.curves].map(variantOf).filter(Boolean));
  const look = (color, form, curve) => ({
    mode: { points: "markers", "lines+points": "lines+markers" }[curve.style] ?? "lines",
    line: { color, dash: curve.style === "dashes" ? "dash" : DASHES[form % DASHES.length], width: 1.5 },
    marker: { color, size: curve.y.length > 300 ? 3 : 7, symbol: SYMBOLS[form % SYMBOLS.length] },
  });
  const of = (curve, inLegend = false) => {
    if (curve.look) return look(COLOURS[curve.look[0] % COLOURS.length], curve.look[1], curve);
    if (barred && curve.shade !== null) {
      const color = inLegend ? GREY : shadeColour((curve.shade - low) / (high - low));
      return look(color, namesOf(true).indexOf(curve.name), curve);
    }
    const place = names.indexOf(curve.name), variant = inLegend ? 0 : Math.max(variants.indexOf(variantOf(curve)), 0);
    const round = Math.floor(place / colours.length); // the colours have run out this often
    return look(colours[place % colours.length], variant + round * Math.max(variants.length, 1), curve);
  };
  const keys = variants.map((variant, place) => {
    const example = figure.curves.find((curve) => variantOf(curve) === variant);
    return { ...look(GREY, place, example), name: asText(variant), legendgroup: `#${variant}` };
  });
  const bar = barred ? [colourBar(figure.shade_label, low, high, shades)] : [];
  return { of, variantOf, keys: [...(keys.length > 1 || shades.length === 1 ? keys : []), ...bar] };
}

function tracesOf(figure, range, pixels) {
  const style = styles(figure), timed = figure.x_label === null, bands = [], lines = [], legend = new Map();
  for (const whole of figure.curves) {
    const curve = range ? within(whole, range, pixels) : whole, look = style.of(whole), { color } = look.line;
    const x = timed ? curve.x.map(utc) : curve.x, y = curve.y;
    const name = asText(curveLabel(figure, curve)), half = curve.std?.map((std) => (figure.spread ? 1 : 2) * std);
    const groups = { legendgroup: curve.name, meta: `#${style.variantOf(curve)}` };
    const common = { ...groups, showlegend: false, name, hoverlabel: { namelength: -1 }, yaxis: yAxisOf(curve.lane) };
    const line = { ...common, ...look, x, y };
    if (half && look.mode === "markers") {
      line.error_y = { array: half, color: `${color}80`, thickness: 1, width: 0 };
    } else if (half) {
      bands.push({ ...common, ...band(x, y, half), mode: "none", fill: "toself", fillcolor: `${color}2e`, hoverinfo: "skip" });
    }
    lines.push(line);
    const alone = (_, i) => Number.isFinite(y[i]) && !Number.isFinite(y[i - 1]) && !Number.isFinite(y[i + 1]);
    if (look.mode === "lines" && y.some(alone)) {
      lines.push({ ...common, x: x.filter(alone), y: y.filter(alone), mode: "markers", marker: { color, size: 3 } });
    }
    if (curve.name) legend.set(curve.name, { ...style.of(whole, true), name: asText(curve.name), legendgroup: curve.name });
  }
  // A lone name needs a legend only if the axis does not say it.
  const named = new Set(figure.curves.map((curve) => curve.name)).size > 1 || figure.named ? legend.values() : [];
  return [...bands, ...lines, ...[...named, ...style.keys].map((key) => ({ x: [null], y: [null], showlegend: true, ...key }))];
}

function colourBar(label, low, high, shades) {
  const colorbar = { title: { text: `${asText(label)}<br> ` }, thickness: 10, outlinewidth: 0, xpad: 4 };
  if (shades.every(Number.isInteger) && high - low < 8) colorbar.dtick = 1;
  const colorscale = SHADES.map((colour, stop) => [stop / (SHADES.length - 1), colour]);
  const marker = { color: [low], cmin: low, cmax: high, colorscale, colorbar, showscale: true };
  return { mode: "markers", marker, showlegend: false, hoverinfo: "skip" };
}
