// Asks for the run's state and the chosen cell's new content, while the page is in view.
"use strict";

const EVERY_MS = 2000, PATIENCE_MS = 12000;
const byId = (id) => document.getElementById(id);
const main = document.querySelector("main");
const plots = new Plots();
const chosen = new URLSearchParams(location.hash.slice(1));
const shown = new Map(); // each part's key, to its element and version
let shownCell = null, lastHeard = null;

async function ask(path, more = {}, signal = null) {
  const query = new URLSearchParams({ ...Object.fromEntries(chosen), ...more });
  // Through the origin, since fetch refuses an address that has a password in it.
  const reply = await fetch(`${location.origin}${location.pathname}${path}?${query}`, { signal });
  if (!reply.ok) throw new Error(`the server answers ${reply.status}`);
  return reply.json();
}

// Runs a task again and again, resting in proportion to how long it takes. The function returned runs it at once.
function repeat(task) {
  let timer, running = false, again = false;
  async function run() {
    clearTimeout(timer);
    if (running) return void (again = true);
    if (document.hidden) return;
    const started = performance.now();
    running = true;
    await task().catch((error) => (document.body.classList.add("old"), console.error(error)));
    timer = setTimeout(run, again ? 0 : Math.min(Math.max(EVERY_MS, 3 * (performance.now() - started)), 5 * EVERY_MS));
    running = again = false;
  }
  document.addEventListener("visibilitychange", run);
  run();
  return run;
}

function setHtml(element, html) {
  if (element.html !== html) element.innerHTML = element.html = html;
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
    if (String(status.cells) !== String([...byId("cell").options].map((option) => option.value))) {
      byId("cell").replaceChildren(...status.cells.map((cell) => new Option(cell, cell)));
      byId("cell").value = shownCell ?? chosen.get("cell") ?? status.cells[0];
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

function sectionFor(name) {
  const found = [...main.children].find((section) => section.dataset.page === name);
  if (found) return found;
  const section = document.createElement("section");
  section.dataset.page = name;
  section.append(Object.assign(document.createElement("h2"), { textContent: name }));
  return section;
}

async function updateCell() {
  const asked = String(chosen), same = new Map([...shown.values()].map((part) => [part.version, part]));
  const late = setTimeout(() => document.body.classList.add("old"), PATIENCE_MS);
  let update;
  try {
    update = await ask("cell", { have: [...same.keys()].join(".") });
  } catch {
    return document.body.classList.add("old");
  } finally {
    clearTimeout(late);
  }
  if (asked !== String(chosen)) return;
  const keys = new Set(update.pages.flatMap((page) => page.parts.map((part) => part.key)));
  for (const key of [...shown.keys()]) if (update.cell !== shownCell || !keys.has(key)) forget(key);
  byId("cell").value = shownCell = update.cell;
  plots.spanMs = update.span_s && 1000 * update.span_s;
  const before = String([...main.children].map((section) => section.dataset.page));
  arrange(main, update.pages.map(({ name, parts }) => {
    const section = sectionFor(name);
    arrange(section, [section.firstChild, ...parts.map((part) => showPart(part, same))]);
    return section;
  }));
  plots.retime();
  if (before !== String(update.pages.map((page) => page.name))) listPages(main);
  setHtml(byId("now"), update.now);
  document.body.classList.remove("old");
}

repeat(updateStatus);
const updateNow = repeat(updateCell);
byId("span").value = chosen.get("span") ?? "All";
for (const name of ["cell", "span"]) {
  byId(name).onchange = () => {
    chosen.set(name, byId(name).value);
    history.replaceState(null, "", `#${chosen}`);
    plots.zoom = null;
    document.body.classList.add("old");
    updateNow();
  };
}
document.addEventListener("visibilitychange", () => {
  if (document.hidden) showLink("", "Paused"), document.body.classList.add("old");
});
