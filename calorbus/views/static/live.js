// Asks for the run's state and the chosen view's new content, while the page is in view.
"use strict";

const EVERY_MS = 2000, PATIENCE_MS = 12000;
const plots = new Plots((element, from, to) => ask("zoom", { cell: shownCell, key: keyOf(element), from, to }));
const shown = new Map(); // each part's key, to its element and version
let shownCell = null, lastHeard = null;

const keyOf = (plot) => [...shown].find(([, { element }]) => element.contains(plot))[0];
// Through the origin, since fetch refuses an address that has a password in it.
const addressOf = (path, query) => `${location.origin}${location.pathname}${path}?${new URLSearchParams(query)}`;

// The overview has no plots, and need not wait for the large script that draws them.
let plotlyLoaded = null;
function loadPlotly() {
  return (plotlyLoaded ??= new Promise((onload, fail) => {
    const onerror = () => ((plotlyLoaded = null), fail());
    document.body.append(Object.assign(document.createElement("script"), { src: "static/plotly.min.js", onload, onerror }));
  }));
}

async function ask(path, query = {}, signal = null) {
  const reply = await fetch(addressOf(path, query), { signal });
  if (!reply.ok) throw new Error(`the server answers ${reply.status}`);
  return reply.json();
}

// Runs a task again and again, resting in proportion to how long it takes, or not at all if it returns true.
// The function returned runs it at once, without waiting for a run that is under way.
function repeat(task) {
  let timer, newest = 0;
  async function run() {
    clearTimeout(timer);
    if (document.hidden) return;
    const started = performance.now(), turn = ++newest;
    const hasMore = await task(() => turn === newest).catch((error) => (document.body.classList.add("old"), console.error(error)));
    const restMs = Math.min(Math.max(EVERY_MS, 3 * (performance.now() - started)), 5 * EVERY_MS);
    if (turn === newest) timer = setTimeout(run, hasMore === true ? 0 : restMs);
  }
  document.addEventListener("visibilitychange", run);
  run();
  return run;
}

// True if the element has changed.
function setHtml(element, html) {
  if (element.html === html) return false;
  element.innerHTML = element.html = html;
  return true;
}

function showLink(state, word, why = "") {
  Object.assign(byId("link"), { className: state, textContent: word });
  Object.assign(byId("lost"), { hidden: !why, textContent: why });
  document.body.classList.toggle("lost", state !== "live");
}

async function updateStatus() {
  try {
    const status = await ask("status", { cell: shownCell ?? "" }, AbortSignal.timeout(PATIENCE_MS));
    byId("time").textContent = status.time;
    if (status.hub) showLink("live", "Live"), (lastHeard = status.time);
    else showLink("lost", "Not live", "The hub does not answer, so no new readings arrive here.");
    setHtml(byId("nodes"), status.nodes);
    setHtml(byId("alerts"), status.alerts);
    hideRepeats();
    if (String(status.cells) !== String(cellNames())) {
      byId("cell").replaceChildren(byId("cell").options[0], ...status.cells.map((cell) => new Option(cell, cell)));
      byId("views").hidden = status.cells.length < 2;
      updateNow();
    }
  } catch {
    const since = lastHeard ? ` This is how things stood at ${lastHeard} UTC.` : "";
    showLink("lost", "Not live", `calorbus has stopped, or cannot be reached.${since}`);
  }
}

function forget(key) {
  const { element } = shown.get(key);
  element.querySelectorAll(".plot").forEach((plot) => plots.remove(plot));
  element.remove();
  shown.delete(key);
}

function showPart({ key, version, html, figure }, same) {
  const old = shown.get(key);
  if (old?.version === version) return old.element;
  const holder = document.createElement("template");
  holder.innerHTML = html ?? same.get(version).html;
  figure ??= same.get(version)?.figure;
  let element = holder.content.firstElementChild;
  if (old && figure) {
    old.element.querySelector("figcaption").replaceWith(element.querySelector("figcaption"));
    element = old.element;
  } else if (old) {
    const { scrollLeft, scrollTop } = old.element.querySelector(".scroll") ?? {};
    element.open = old.element.open;
    old.element.replaceWith(element);
    element.querySelector(".scroll")?.scrollTo(scrollLeft, scrollTop);
  }
  if (figure) plots.set(element.querySelector(".plot"), figure);
  shown.set(key, { element, version, figure, html: html ?? same.get(version).html });
  return element;
}

// Moves as little as it can, so that the reader keeps their place.
function arrange(parent, children) {
  for (const child of [...parent.children]) if (!children.includes(child)) child.remove();
  children.forEach((child, place) => parent.children[place] === child || parent.insertBefore(child, parent.children[place] ?? null));
}

// Puts the pages into a view, each under the heading that `headingOf` gives it, if any.
function showPages(view, pages, same, headingOf = () => null) {
  const holder = view.querySelector(".sections"), keys = new Set(pages.flatMap((page) => page.parts.map((part) => part.key)));
  for (const key of [...shown.keys()]) if (!keys.has(key)) forget(key);
  arrange(holder, pages.map(({ name, parts }) => {
    const section = [...holder.children].find((each) => each.dataset.page === name) ?? document.createElement("section");
    section.dataset.page = name;
    arrange(section, [headingOf(name), ...parts.map((part) => showPart(part, same))].filter(Boolean));
    return section;
  }));
  plots.showChosen();
  hideRepeats();
}

// The banner leaves out a warning that the page below it gives.
function hideRepeats() {
  const told = [...document.querySelectorAll("main:not([hidden]) .prose > p")].map((each) => each.textContent);
  for (const alert of byId("alerts").querySelectorAll(".prose.warning")) {
    alert.hidden = told.some((text) => text.includes(alert.querySelector("p").textContent));
  }
}

function showCell(update, same) {
  if (update.cell !== shownCell) [...shown.keys()].forEach(forget), (plots.zoom = null);
  shownCell = update.cell;
  plots.spanMs = update.span_s && 1000 * update.span_s;
  const tab = update.pages[0].name, isNewTab = !byId("sheet").querySelector(`section[data-page="${CSS.escape(tab)}"]`);
  showView("cell", update.cell);
  showTabs(update.tabs, tab);
  showPages(byId("sheet"), update.pages, same, (name) => {
    const heading = Object.assign(document.createElement("h2"), { textContent: `${name} ` });
    heading.append(Object.assign(document.createElement("small"), { textContent: `cell ${update.cell}` }));
    return heading;
  });
  isNewTab ? plots.dropIdleZoom() : plots.retime();
  setHtml(byId("now"), update.now);
}

function showComparison(update, same) {
  byId("by").parentElement.hidden = update.ways.length < 2;
  byId("cycle").parentElement.hidden = !update.cycles;
  if (update.cycles) [byId("cycle").min, byId("cycle").max] = update.cycles;
  for (const name of ["by", "axis", "cycle"]) if (byId(name) !== document.activeElement) byId(name).value = update[name];
  showPages(byId("comparison"), update.pages, same);
}

function showOverview(update) {
  if (setHtml(byId("rack"), update.tiles)) arrangeTiles();
  showIndex();
  hideRepeats();
  return !update.complete;
}

async function updateView(isNewest) {
  const view = chosenView(), same = new Map([...shown.values()].map((part) => [part.version, part]));
  for (const main of document.querySelectorAll("main")) main.hidden = main.id !== (view === "cell" ? "sheet" : view);
  showView(view, chosen().get("cell") ?? shownCell);
  byId("span").value = chosen().get("span") ?? "";
  const late = setTimeout(() => isNewest() && document.body.classList.add("old"), PATIENCE_MS);
  let update;
  try {
    const query = { tab: "Summary", ...Object.fromEntries(chosen()), have: [...same.keys()].join(".") };
    [update] = await Promise.all([ask(view, query), view === "overview" || loadPlotly()]);
  } catch {
    return document.body.classList.add("old");
  } finally {
    clearTimeout(late);
  }
  if (!isNewest()) return;
  document.body.classList.remove("old");
  return { cell: showCell, comparison: showComparison, overview: showOverview }[view](update, same);
}

// A plot against time gives every stored row of the range that it shows. Any other gives its points.
onDownload((element) => {
  const { figure } = plots.plots.get(element);
  if (!figure.stored) return savePoints(figure);
  const [from, to] = plots.range?.map(utcMs) ?? [figure.first, figure.last];
  saveAs(`${fileName(figure)}.csv`, addressOf("download", { cell: shownCell, key: keyOf(element), from, to: to + 1 }));
});

const updateNow = repeat(updateView);
repeat(updateStatus);
addEventListener("hashchange", () => {
  if (byId("span").shown !== chosen().get("span")) plots.zoom = null;
  byId("span").shown = chosen().get("span");
  document.body.classList.add("old");
  updateNow();
});
byId("span").shown = chosen().get("span");
document.addEventListener("visibilitychange", () => {
  if (document.hidden) showLink("", "Paused"), document.body.classList.add("old");
});
