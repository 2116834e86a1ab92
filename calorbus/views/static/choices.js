// The reader's choice of protocol, method and cycles, and the index of a long tab.
"use strict";

const MOST_CYCLES = 12, ALL_PROTOCOLS = "All protocols", INDEX_FROM_SCREENS = 2.5;
const hasRoomForIndex = matchMedia("(min-width: 1300px)");
const distinct = (values) => [...new Set(values)].filter(Boolean);
const optionsOf = (figure) => (figure.others ? [figure, ...figure.others] : []);
const heldBy = (option) => [...option.spare, ...option.curves].filter((curve) => curve.cycle);
// What the plots of this tab let the reader choose.
let offered = { protocol: [], method: [], cycles: false };

// "12, 200-202", as calorbus.views.drawing.choices reads it.
function namedCycles() {
  const spans = [...(chosen().get("cycles") ?? "").matchAll(/(\d{1,9})(?:\s*[-–]\s*(\d{1,9}))?/g)];
  const each = ([, low, high = low]) => Array.from({ length: Math.min(high - low + 1, MOST_CYCLES) }, (_, i) => Number(low) + i);
  return [...new Set(spans.flatMap(each))].slice(0, MOST_CYCLES);
}

const wanted = (name) => (offered[name].includes(chosen().get(name)) ? chosen().get(name) : "");
// The options with the wanted value, or else all of them. The first of them is always the best.
function preferring(options, name) {
  const fitting = options.filter((option) => wanted(name) && option[name] === wanted(name));
  return fitting.length ? fitting : options;
}

// The figure as the reader wants it. Its `lack` says what it could not give.
function asChosen(figure) {
  const options = optionsOf(figure);
  if (!options.length) return figure;
  if (namedCycles().length && options.some((option) => heldBy(option).length)) return ofCycles(options, namedCycles());
  const same = preferring(options, "protocol"), [option] = preferring(same.filter((o) => o.protocol === same[0].protocol), "method");
  const lacks = (name) => wanted(name) && option[name] && ![option[name], ALL_PROTOCOLS].includes(wanted(name));
  return { ...option, lack: ["protocol", "method"].filter(lacks).map((name) => `There is none for ${wanted(name)}.`).join(" ") };
}

// Each cycle gets a colour, and each kind of curve a dash.
function ofCycles(options, cycles) {
  const [first] = options, { colours, dashes, symbols } = first.palette, curves = [], keys = [], notes = [], lacks = [];
  const names = [], key = (name, legendgroup, look) => ({ x: [null], y: [null], showlegend: true, name: asText(name), legendgroup, ...look });
  const lookOf = ({ name, dotted }, color, form = names.indexOf(name)) => ({
    mode: dotted ? "markers" : "lines",
    line: { color, width: 1.5, dash: dashes[form % dashes.length] }, marker: { color, size: 7, symbol: symbols[form % symbols.length] },
  });
  const single = options.filter((option) => option.protocol !== ALL_PROTOCOLS);
  cycles.forEach((cycle, place) => {
    const [option] = preferring(single.filter((each) => heldBy(each).some((curve) => curve.cycle === cycle)), "method");
    if (!option) return lacks.push(lackOf(cycle, single));
    const color = colours[place % colours.length], group = `Cycle ${cycle}`;
    const own = new Map(heldBy(option).filter((curve) => curve.cycle === cycle).reverse().map((curve) => [curve.name, curve]));
    for (const curve of [...own.values()].reverse()) {
      if (!names.includes(curve.name)) names.push(curve.name);
      const label = `${curve.name}, cycle ${cycle}`;
      const common = { name: asText(label), legendgroup: group, meta: `#${curve.name}`, showlegend: false, hoverlabel: { namelength: -1 } };
      const traces = { line: { ...common, ...lookOf(curve, color) }, dots: !curve.dotted && { ...common, mode: "markers", marker: { color, size: 3 } } };
      if (curve.std && curve.dotted) traces.line.error_y = { color: `${color}80`, thickness: 1, width: 0 };
      else if (curve.std) traces.band = { ...common, mode: "none", fill: "toself", fillcolor: `${color}2e`, hoverinfo: "skip" };
      curves.push({ ...curve, label, traces });
    }
    keys.push(key(group, group, lookOf(curves.at(-1), color, 0)));
    const about = [option.protocol, option.method && `method ${option.method}`].filter(Boolean).join("; ");
    if (about) notes.push(`${group}: ${about}.`);
  });
  for (const name of names.length > 1 ? names : []) keys.push(key(name, `#${name}`, lookOf(curves.find((curve) => curve.name === name), GREY)));
  if (curves.some((curve) => curve.std)) notes.push("Bands and bars span ± 2 standard uncertainties.");
  return { ...first, curves, keys, note: notes.join(" "), lack: lacks.join(" ") };
}

function lackOf(cycle, options) {
  if (byId("link")) return `There is none for cycle ${cycle}.`; // the live page is sent every cycle that is named
  const held = distinct(options.flatMap(heldBy).map((curve) => curve.cycle));
  const nearest = [Math.max(...held.filter((each) => each < cycle)), Math.min(...held.filter((each) => each > cycle))].filter(Number.isFinite);
  return `This file has none for cycle ${cycle}; the nearest ${nearest.length > 1 ? "are" : "is"} ${nearest.join(" and ")}.`;
}

function showCaption(element, { note, lack, curves }) {
  element.hidden = !curves.length;
  const warning = Object.assign(document.createElement("strong"), { textContent: lack ? `${lack} ` : "" });
  if (note !== undefined) element.closest("figure").querySelector(".note").replaceChildren(warning, note);
}

// Fills the controls with what these figures can show.
function offer(figures) {
  const options = figures.flatMap(optionsOf);
  const usualProtocols = figures.map((figure) => figure.protocol).filter(Boolean);
  const timesUsual = (name) => usualProtocols.filter((each) => each === name).length;
  const protocols = distinct(options.map((option) => option.protocol));
  protocols.sort((one, other) => timesUsual(other) - timesUsual(one) || (one === ALL_PROTOCOLS) - (other === ALL_PROTOCOLS));
  offered = { protocol: protocols, method: distinct(options.map((option) => option.method)) };
  offered.cycles = distinct(options.flatMap(heldBy).map((curve) => curve.cycle)).length > 1 || (namedCycles().length > 0 && options.length > 0);
  const entries = {
    protocol: protocols.map((name, place) => [name, place ? name : ""]),
    method: [["Preferred", ""], ...offered.method.map((name) => [name, name])],
  };
  for (const name of ["protocol", "method"]) {
    const select = byId(name);
    if (select.shown !== (select.shown = JSON.stringify(entries[name]))) select.replaceChildren(...entries[name].map((each) => new Option(...each)));
    select.value = wanted(name);
    if (select.selectedIndex < 0) select.selectedIndex = 0;
    select.parentElement.hidden = offered[name].length < 2;
  }
  byId("cycles").parentElement.hidden = !offered.cycles;
  if (byId("cycles") !== document.activeElement) byId("cycles").value = chosen().get("cycles") ?? "";
  byId("choices").hidden = !byId("choices").querySelector("label:not([hidden])");
}

// Lists the titles of what is shown, if that is long.
function showIndex() {
  const index = byId("index"), main = document.querySelector("main:not([hidden])");
  const titles = [...(main?.querySelectorAll("section:not(.behind) > .card h3") ?? [])];
  const isLong = titles.length > 2 && main.offsetHeight > INDEX_FROM_SCREENS * innerHeight;
  if (index.hidden) index.open = hasRoomForIndex.matches;
  index.hidden = !isLong;
  index.titles = titles;
  const texts = titles.map((title) => title.firstChild?.textContent ?? "");
  if (index.shown === (index.shown = JSON.stringify(texts))) return;
  index.querySelector("div").replaceChildren(...texts.map((textContent, place) => {
    const onclick = () => {
      index.open = hasRoomForIndex.matches;
      const card = index.titles[place].closest(".card");
      if (card.matches("details")) card.open = true;
      scrollTo(0, scrollY + card.getBoundingClientRect().top - document.querySelector("nav").offsetHeight - 8);
    };
    return Object.assign(document.createElement("button"), { type: "button", textContent, onclick });
  }));
}

hasRoomForIndex.addEventListener("change", () => (byId("index").open = hasRoomForIndex.matches));
