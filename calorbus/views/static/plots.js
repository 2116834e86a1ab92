// Draws the figures that calorbus.views.drawing describes. The report and the live page share it.
"use strict";

const COLOURS = ["#0b67a8", "#d55e00", "#009e73", "#a3519b", "#c99700", "#56b4e9", "#6b5b4b", "#d1335b"];
const SHADES = ["#46327e", "#365c8d", "#277f8e", "#1fa187", "#4ac16d", "#a0cf39", "#e3b505"];
const DASHES = ["solid", "dash", "dot", "dashdot", "longdash"];

// Plotly reads tags in text; users' names must stay text.
const asText = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
// Plotly would show a number as local time, but shows text as it is written.
const utc = (ms) => new Date(ms).toISOString().slice(0, -1);
const utcMs = (text) => Date.parse(text.length > 10 ? `${text.replace(" ", "T")}${text.length === 13 ? ":00" : ""}Z` : text);
const bytesOf = (base64) => Uint8Array.from(atob(base64), (letter) => letter.charCodeAt(0));

function unpack({ offset, bytes, data }) {
  const values = new (bytes === 8 ? Float64Array : Float32Array)(bytesOf(data).buffer);
  return Array.from(values, (value) => value + offset);
}

function unpacked(figure) {
  const curves = figure.curves.map((c) => ({ ...c, x: unpack(c.x), y: unpack(c.y), std: c.std && unpack(c.std) }));
  return { ...figure, curves };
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
function band(x, y, std) {
  const outline = { x: [], y: [] };
  for (let start = 0, end = 0; start < y.length; start = ++end) {
    while (end < y.length && Number.isFinite(y[end] + std[end])) end++;
    if (end - start < 2) continue;
    for (let i = start; i < end; i++) outline.x.push(x[i]), outline.y.push(y[i] + 2 * std[i]);
    for (let i = end - 1; i >= start; i--) outline.x.push(x[i]), outline.y.push(y[i] - 2 * std[i]);
    outline.x.push(null), outline.y.push(null);
  }
  return outline;
}

function tracesOf(figure) {
  const shades = figure.curves.map((curve) => curve.shade).filter((shade) => shade !== null);
  const low = Math.min(...shades), high = Math.max(...shades);
  const namesOf = (shaded) => [...new Set(figure.curves.filter((c) => (c.shade !== null) === shaded).map((c) => c.name))];
  const shadedNames = namesOf(true), plainNames = namesOf(false);
  const plainColours = shades.length ? ["#1c2733", "#d1335b", "#d55e00", "#a3519b"] : COLOURS;
  const bands = [], lines = [], legend = new Map();
  for (const curve of figure.curves) {
    const shaded = curve.shade !== null, place = (shaded ? shadedNames : plainNames).indexOf(curve.name);
    const color = shaded ? shadeColour((curve.shade - low) / (high - low || 1)) : plainColours[place % plainColours.length];
    const round = shaded ? place : Math.floor(place / plainColours.length);
    const dash = curve.style === "dashes" ? "dash" : DASHES[round % DASHES.length];
    const mode = { points: "markers", "lines+points": "lines+markers" }[curve.style] ?? "lines";
    const x = figure.x_label === null ? curve.x.map(utc) : curve.x, y = curve.y;
    const name = asText([curve.name, shaded && `${figure.shade_label.toLowerCase()} ${curve.shade}`].filter(Boolean).join(", "));
    const common = { legendgroup: curve.name, showlegend: false, name, hoverlabel: { namelength: -1 } };
    const look = { mode, line: { color, dash, width: 1.5 }, marker: { color, size: y.length > 300 ? 3 : 6, symbol: round } };
    const line = { ...common, ...look, x, y };
    if (curve.std && mode === "markers") {
      line.error_y = { array: curve.std.map((std) => 2 * std), color: `${color}80`, thickness: 1, width: 0 };
    } else if (curve.std) {
      bands.push({ ...common, ...band(x, y, curve.std), mode: "none", fill: "toself", fillcolor: `${color}2e`, hoverinfo: "skip" });
    }
    lines.push(line);
    const alone = (_, i) => Number.isFinite(y[i]) && !Number.isFinite(y[i - 1]) && !Number.isFinite(y[i + 1]);
    if (mode === "lines" && y.some(alone)) {
      lines.push({ ...common, x: x.filter(alone), y: y.filter(alone), mode: "markers", marker: { color, size: 3 } });
    }
    const key = shaded ? { mode, line: { color: "#5a6876", dash, width: 1.5 }, marker: { color: "#5a6876", symbol: round } } : look;
    if (curve.name) legend.set(curve.name, { ...key, x: [null], y: [null], name: asText(curve.name), legendgroup: curve.name });
  }
  const keys = [...legend].map(([name, key]) => ({ ...key, uid: `key${bytesText(name)}`, showlegend: legend.size > 1 }));
  return [...bands, ...lines, ...keys, ...(shades.length ? [colourBar(figure.shade_label, low, high, shades)] : [])];
}

const bytesText = (text) => Array.from(text, (letter) => letter.codePointAt(0).toString(16)).join("");

function colourBar(label, low, high, shades) {
  const colorbar = { title: { text: asText(label) }, thickness: 10, outlinewidth: 0, xpad: 4 };
  if (shades.every(Number.isInteger) && high - low < 8) colorbar.dtick = 1;
  const colorscale = SHADES.map((colour, stop) => [stop / (SHADES.length - 1), colour]);
  const marker = { color: [low], cmin: low, cmax: high > low ? high : low + 1, colorscale, colorbar, showscale: true };
  return { x: [null], y: [null], mode: "markers", marker, showlegend: false, hoverinfo: "skip" };
}

function axis(label, type) {
  return {
    title: { text: asText(label), standoff: 8 }, type, automargin: true, gridcolor: "#edf0f3", zerolinecolor: "#c5cdd5",
    showline: true, linecolor: "#c5cdd5", ticks: "outside", tickcolor: "#c5cdd5", exponentformat: "power",
    hoverformat: type === "date" ? "%Y-%m-%d %H:%M:%S" : ".7~g",
  };
}

// The plots that are shown together. They share a time range, and are drawn one by one as they come into view.
class Plots {
  constructor() {
    this.plots = new Map();
    this.zoom = null;
    this.spanMs = null;
    this.inView = new Set();
    this.watcher = new IntersectionObserver((entries) => {
      for (const { target, isIntersecting } of entries) this.inView[isIntersecting ? "add" : "delete"](target);
      this.wake();
    }, { rootMargin: "300px" });
    this.sizer = new ResizeObserver((entries) => {
      for (const { target } of entries) if (this.plots.get(target)?.width !== target.clientWidth) this.touch(target);
    });
    for (const moment of ["pointerdown", "pointerup", "pointercancel"]) {
      addEventListener(moment, (event) => {
        this.dragging = moment === "pointerdown" && event.target.closest?.(".plot");
        this.wake();
      }, true);
    }
  }

  set(element, figure) {
    const plot = this.plots.get(element) ?? { ranges: {}, hidden: new Set() };
    this.plots.set(element, Object.assign(plot, { figure: unpacked(figure), traces: null }));
    this.watcher.observe(element);
    this.sizer.observe(element);
    this.touch(element);
    this.retime();
  }

  remove(element) {
    this.plots.delete(element);
    this.watcher.unobserve(element);
    this.sizer.unobserve(element);
    Plotly.purge(element);
    this.retime();
  }

  touch(element) {
    if (this.plots.has(element)) this.plots.get(element).stale = true;
    this.wake();
  }

  retime() {
    const timed = [...this.plots].filter(([, plot]) => plot.figure.x_label === null);
    let first = Infinity, last = -Infinity;
    for (const curve of timed.flatMap(([, plot]) => plot.figure.curves)) {
      for (const ms of curve.x) first = Math.min(first, ms), last = Math.max(last, ms);
    }
    if (this.spanMs) first = Math.max(first, last - this.spanMs);
    const range = this.zoom ?? (first < last ? [utc(first), utc(last)] : null);
    if (String(range) !== String(this.range)) for (const [element] of timed) this.touch(element);
    this.range = range;
  }

  wake() {
    this.timer ??= setTimeout(() => {
      this.timer = null;
      const due = [...this.plots].filter(([element, plot]) => plot.stale && element.clientWidth && !this.dragging);
      const next = due.find(([element]) => this.inView.has(element)) ?? due.find(([, plot]) => !plot.width);
      if (next) this.draw(...next), this.wake();
    });
  }

  drawAll() {
    for (const [element, plot] of this.plots) if (element.clientWidth) this.draw(element, plot);
  }

  draw(element, plot) {
    const { figure } = plot, timed = figure.x_label === null, first = !plot.width;
    Object.assign(plot, { stale: false, width: element.clientWidth, traces: plot.traces ?? tracesOf(figure) });
    const narrow = plot.width < 480;
    const layout = {
      width: plot.width, height: element.clientHeight,
      margin: { l: narrow ? 52 : 68, r: 12, t: 26, b: 40 },
      font: { family: "system-ui, 'Segoe UI', sans-serif", size: narrow ? 11 : 12, color: "#3b4856" },
      xaxis: timed ? { ...axis("Time (UTC)", "date"), title: { text: "Time (UTC)", standoff: 0 } } : axis(figure.x_label, figure.log_x ? "log" : "linear"),
      yaxis: axis(figure.y_label, figure.log_y ? "log" : "linear"),
      legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom", tracegroupgap: 0, bgcolor: "#fff0" },
      hovermode: "closest",
      dragmode: matchMedia("(pointer: coarse)").matches ? plot.dragmode ?? false : plot.dragmode ?? "zoom",
    };
    const ranges = { ...plot.ranges, ...(timed && { xaxis: this.range }) };
    if (timed && this.zoom) ranges.yaxis ??= visibleRange(figure, this.zoom.map(utcMs));
    for (const [name, range] of Object.entries(ranges)) if (range) layout[name].range = [...range];
    const traces = plot.traces.map((trace) => ({ ...trace, visible: plot.hidden.has(trace.legendgroup) ? "legendonly" : true }));
    Plotly.react(element, traces, layout, {
      displaylogo: false, doubleClick: "autosize", showTips: false,
      modeBarButtons: [["zoom2d", "pan2d", "autoScale2d", "toImage"]],
      toImageButtonOptions: { format: "svg", filename: figure.title },
    });
    if (first) {
      element.on("plotly_relayout", (change) => this.remember(element, plot, change));
      element.on("plotly_restyle", () => {
        plot.hidden = new Set(element.data.filter((trace) => trace.visible === "legendonly").map((trace) => trace.legendgroup));
      });
    }
  }

  // What the reader has chosen outlasts new data.
  remember(element, plot, change) {
    plot.dragmode = change.dragmode ?? plot.dragmode;
    for (const name of ["xaxis", "yaxis"]) {
      if (!Object.keys(change).some((key) => key.startsWith(`${name}.`))) continue;
      const range = change[`${name}.autorange`] ? null : [...element.layout[name].range];
      if (name === "xaxis" && plot.figure.x_label === null) this.zoom = range;
      else plot.ranges[name] = range;
    }
    this.touch(element);
    this.retime();
  }
}

// The y range that suits what lies in a range of time.
function visibleRange(figure, [from, to]) {
  let low = Infinity, high = -Infinity;
  for (const { x, y } of figure.curves) {
    y.forEach((value, i) => {
      if (Number.isFinite(value) && (x[i + 1] ?? x[i]) >= from && (x[i - 1] ?? x[i]) <= to) {
        low = Math.min(low, value), high = Math.max(high, value);
      }
    });
  }
  return low < high && !figure.log_y ? [low - (high - low) / 10, high + (high - low) / 10] : null;
}

function listPages(root) {
  const sections = [...root.querySelectorAll("section")].filter((section) => section.dataset.page);
  document.getElementById("pages").replaceChildren(...sections.map((section) => {
    const link = Object.assign(document.createElement("a"), { href: "#", textContent: section.dataset.page });
    link.onclick = (event) => (event.preventDefault(), section.scrollIntoView());
    return link;
  }));
}
