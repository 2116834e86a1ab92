// Groups and sorts the overview's tiles.
"use strict";

const WIDEST_PX = 1380;
const inNameOrder = new Intl.Collator("en", { numeric: true }).compare;

// Each puts first what is likeliest to matter. A tile without the value goes last.
const SORT_KEYS = {
  attention: (tile) => Number(tile.dataset.urgency),
  name: () => 0,
  cycle: (tile) => -parseFloat(tile.dataset.cycle),
  health: (tile) => parseFloat(tile.dataset.health),
  temperature: (tile) => -parseFloat(tile.dataset.temperature),
};

function arrangeTiles() {
  const rack = byId("rack"), tiles = [...rack.querySelectorAll(".tile")], sort = byId("sort").value;
  if (!tiles.length) return;
  const groups = (rack.querySelector("#tally").groups ??= [...new Set(tiles.map((tile) => tile.dataset.group))].filter(Boolean));
  const grouped = groups.length > 0 && byId("grouped").checked;
  byId("grouping").hidden = !groups.length;
  const keyOf = (tile) => (Number.isNaN(SORT_KEYS[sort](tile)) ? Number.MAX_VALUE : SORT_KEYS[sort](tile));
  tiles.sort((one, other) => keyOf(one) - keyOf(other) || inNameOrder(one.dataset.name, other.dataset.name));

  const urgent = tiles.filter((tile) => sort === "attention" && tile.dataset.urgency < 2);
  const rest = tiles.filter((tile) => !urgent.includes(tile));
  const blocks = [block("Needs attention", urgent)];
  for (const group of grouped ? [...groups, ""] : []) {
    const above = urgent.filter((tile) => tile.dataset.group === group).length;
    const own = rest.filter((tile) => tile.dataset.group === group);
    const count = `${own.length} cell${own.length === 1 ? "" : "s"}${above ? `, and ${above} above` : ""}`;
    blocks.push(block(group ? `Group ${group}` : "No group", own, count));
    blocks.at(-1).classList.add("group");
  }
  if (!grouped) blocks.push(block(urgent.length ? "Other cells" : "", rest));
  rack.style.setProperty("--trend", `${tiles.length <= 4 ? 220 : tiles.length <= 10 ? 150 : tiles.length <= 20 ? 64 : 28}px`);
  // Tiles are equally wide, so that their lines compare. Few of them share the width evenly, and small groups share a row.
  const most = Math.max(Math.floor(Math.min(innerWidth - 24, WIDEST_PX) / (tiles.length <= 10 ? 320 : 228)), 2);
  const columns = Math.ceil(tiles.length / Math.ceil(tiles.length / most));
  rack.style.setProperty("--columns", columns);
  for (const each of blocks) each.style.setProperty("--span", Math.min(each.querySelectorAll(".tile").length, columns));
  rack.replaceChildren(rack.querySelector("#tally"), ...blocks.filter((each) => each.querySelector(".tile")));
}

function block(title, tiles, count = "") {
  const make = (tag, more) => Object.assign(document.createElement(tag), more);
  const heading = make("h3", { textContent: `${title} `, hidden: !title }), grid = make("div", { className: "tiles" });
  heading.append(make("small", { textContent: count }));
  grid.append(...tiles);
  const whole = make("div");
  whole.append(heading, grid);
  return whole;
}

byId("sort").onchange = byId("grouped").onchange = arrangeTiles;
addEventListener("resize", arrangeTiles);
arrangeTiles();
