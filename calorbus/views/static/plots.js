// Draws figures, and keeps their zoom. The report and the live page share it.
"use strict";

const NOTES_PX = 18; // lab notes get a strip of their own, so that they hide no data

// The names of a figure's vertical axes, from the top.
const lanesOf = (figure) => Object.keys(figure.layout).filter((name) => name.startsWith("yaxis"));

// Lab notes as dashed lines. Where there is room a note's first words are shown; the pointer shows all of it.
function noteMarks(figure, [from, to], width) {
  const marks = figure.marks.filter(({ x }) => x >= from && x <= to).sort((one, other) => one.x - other.x);
  const placeOf = (x) => (figure.x_label === null ? utc(x) : x), lettersBetween = (a, b) => ((b - a) / (to - from)) * (width - 90) / 6.5;
  const shapes = marks.map(({ x }) => ({
    type: "line", xref: "x", yref: "paper", x0: placeOf(x), x1: placeOf(x), y0: 0, y1: 1, line: { color: GREY, width: 1, dash: "dot" },
  }));
  const annotations = marks.map(({ x, text }, place) => {
    const letters = [...text], room = Math.min(Math.floor(lettersBetween(x, marks[place + 1]?.x ?? to)) - 2, 40);
    const words = letters.length <= room ? text : room < 6 ? "" : `${letters.slice(0, room - 1).join("")}…`;
    return {
      x: placeOf(x), xref: "x", y: 1, yref: "paper", xanchor: words ? "left" : "center", yanchor: "top", showarrow: false,
      text: `✎ ${asText(words)}`, hovertext: (text.match(/.{1,50}(\s|$)|.{1,50}/gu) ?? []).map(asText).join("<br>"),
      bgcolor: "#fffc", font: { size: 11 },
    };
  });
  return { shapes, annotations };
}

// The plots that are shown together. They share a time range, and are drawn one by one as they come into view.
class Plots {
  // `fetchFiner(element, from, to)`, if given, gets a plot's figure for a range of time, in milliseconds.
  constructor(fetchFiner = null) {
    this.fetchFiner = fetchFiner;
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

  // It is drawn after the next `showChosen`.
  set(element, whole) {
    const plot = this.plots.get(element) ?? { ranges: {}, hidden: new Set() };
    this.plots.set(element, Object.assign(plot, { whole, isNew: true, figure: plot.figure ?? { ...whole, curves: [] } }));
    this.watcher.observe(element);
    this.sizer.observe(element);
  }

  // Offers the choices that the plots have, and shows each as the reader has chosen.
  showChosen() {
    offer([...this.plots.values()].map((plot) => plot.whole));
    const choice = String([wanted("protocol"), wanted("method"), namedCycles()]);
    for (const [element, plot] of this.plots) {
      const isOther = plot.choice !== choice && plot.whole.others;
      if (!plot.isNew && !isOther) continue;
      if (isOther) Object.assign(plot, { ranges: {}, hidden: new Set() });
      Object.assign(plot, { figure: unpacked(asChosen(plot.whole)), isNew: false, choice });
      showCaption(element, plot.figure);
      this.touch(element);
    }
    this.retime();
    showIndex();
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
    for (const [, { figure }] of timed) first = Math.min(first, figure.first), last = Math.max(last, figure.last);
    if (this.spanMs) first = Math.max(first, last - this.spanMs);
    const range = this.zoom ?? (first < last ? [utc(first), utc(last)] : null);
    if (String(range) !== String(this.range)) for (const [element] of timed) this.touch(element);
    this.range = range;
  }

  // A zoom is kept from tab to tab, unless the new one has nothing in that range.
  dropIdleZoom() {
    const [from, to] = this.zoom?.map(utcMs) ?? [], timed = [...this.plots.values()].filter(({ figure }) => figure.x_label === null);
    if (timed.length && !timed.some(({ figure }) => figure.first < to && figure.last > from)) this.zoom = null;
    this.retime();
  }

  // The figure to draw: while zoomed, the finer rows of that range as soon as they have come.
  zoomed(element, plot) {
    if (!this.zoom || !this.fetchFiner || !plot.figure.stored) return plot.figure;
    const [from, to] = this.zoom.map(utcMs), margin = (to - from) / 4;
    const wanted = String([from, to, Math.min(plot.figure.last, to + margin)]);
    if (plot.asked !== wanted) {
      plot.asked = wanted;
      this.fetchFiner(element, from - margin, to + margin).then((figure) => {
        if (plot.asked !== wanted) return;
        plot.finer = { figure: unpacked(figure), from: from - margin, to: to + margin };
        this.touch(element);
      }, () => (plot.asked = null));
    }
    const covers = plot.finer && plot.finer.from <= from && plot.finer.to >= to;
    return covers ? { ...plot.finer.figure, marks: plot.figure.marks } : plot.figure;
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

  draw(element, plot, again = false) {
    const figure = this.zoomed(element, plot), timed = figure.x_label === null, first = !plot.width;
    const shownMs = timed && this.range?.map(utcMs), marks = noteMarks(figure, shownMs || [Math.min(figure.first, 0), figure.last], element.clientWidth);
    Object.assign(plot, { stale: false, width: element.clientWidth });
    const narrow = plot.width < 480;
    const layout = {
      ...structuredClone(figure.layout),
      width: plot.width, height: element.clientHeight,
      margin: { l: narrow ? 52 : 68, r: 12, t: 8, b: 40 },
      ...marks,
      legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom", tracegroupgap: 0, maxheight: 160, bgcolor: "#fff0" },
      dragmode: matchMedia("(pointer: coarse)").matches ? plot.dragmode ?? false : plot.dragmode ?? "zoom",
    };
    if (narrow) layout.font.size = 11;
    const top = marks.shapes.length ? 1 - NOTES_PX / (element.clientHeight - 80) : 1;
    for (const name of lanesOf(figure)) layout[name].domain = layout[name].domain.map((edge) => edge * top);
    const ranges = { ...plot.ranges, ...(timed && { xaxis: this.range }) };
    if (shownMs && (this.zoom || this.spanMs)) {
      lanesOf(figure).forEach((name, lane) => (ranges[name] ??= visibleRange(figure, lane, shownMs)));
    }
    for (const [name, range] of Object.entries(ranges)) if (range && layout[name]) layout[name].range = [...range];
    const traces = tracesOf(figure, shownMs, plot.width);
    for (const trace of traces) trace.visible = plot.hidden.has(trace.legendgroup) || plot.hidden.has(trace.meta) ? "legendonly" : true;
    Plotly.react(element, traces, layout, {
      displaylogo: false, doubleClick: "autosize", showTips: false,
      modeBarButtons: [["zoom2d", "pan2d", "autoScale2d", "toImage"]],
      toImageButtonOptions: { format: "svg", filename: figure.title },
    });
    if (first) {
      element.on("plotly_relayout", (change) => this.remember(element, plot, change));
      element.on("plotly_restyle", () => {
        const keysOff = element.data.filter((trace) => trace.showlegend && trace.visible === "legendonly");
        plot.hidden = new Set(keysOff.map((key) => key.legendgroup));
        this.touch(element);
      });
    }
    // A long legend makes the plot taller, not its curves flatter.
    const more = Math.max(Math.round(element.querySelector(".legend .bg")?.getAttribute("height") ?? 0) - 20, 0);
    if (more !== (plot.more ?? 0) && !again) {
      element.style.setProperty("--more", `${(plot.more = more)}px`);
      this.draw(element, plot, true);
    }
  }

  // What the reader has chosen outlasts new data.
  remember(element, plot, change) {
    plot.dragmode = change.dragmode ?? plot.dragmode;
    for (const name of ["xaxis", ...lanesOf(plot.figure)]) {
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
function visibleRange(figure, lane, [from, to]) {
  let low = Infinity, high = -Infinity;
  for (const { x, y } of figure.curves.filter((curve) => curve.lane === lane)) {
    y.forEach((value, i) => {
      if (Number.isFinite(value) && (x[i + 1] ?? x[i]) >= from && (x[i - 1] ?? x[i]) <= to) {
        low = Math.min(low, value), high = Math.max(high, value);
      }
    });
  }
  return low < high && !figure.log_y ? [low - (high - low) / 10, high + (high - low) / 10] : null;
}
