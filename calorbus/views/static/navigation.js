// What the reader has chosen stands in the address, so that it can be bookmarked and the back button works.
"use strict";

const byId = (id) => document.getElementById(id);
const chosen = () => new URLSearchParams(location.hash.slice(1));
const cellNames = () => [...byId("cell").options].map((option) => option.value).filter(Boolean);

// The address with these changes. An empty value removes its key.
function addressWith(changes) {
  const choice = chosen();
  for (const [key, value] of Object.entries(changes)) value ? choice.set(key, value) : choice.delete(key);
  return `#${choice}`;
}

function choose(changes) {
  location.hash = addressWith(changes);
}

// "overview", "comparison" or "cell". A campaign of one cell opens on that cell.
function chosenView() {
  if (cellNames().length < 2 || chosen().has("cell")) return "cell";
  return chosen().get("view") === "comparison" ? "comparison" : "overview";
}

function showView(view, cell) {
  for (const each of byId("views").children) each.classList.toggle("current", each.dataset.view === view);
  byId("cell").value = view === "cell" ? cell : "";
  document.body.dataset.view = view;
}

function showTabs(names, current) {
  const wanted = names.map((name) => addressWith({ tab: name }));
  if (byId("tabs").shown === String([current, wanted])) return;
  byId("tabs").shown = String([current, wanted]);
  byId("tabs").replaceChildren(...names.map((name, place) => {
    const className = name === current ? "current" : "";
    return Object.assign(document.createElement("a"), { href: wanted[place], textContent: name, className, role: "tab", ariaSelected: name === current });
  }));
  const tab = byId("tabs").querySelector(".current");
  if (tab) byId("tabs").scrollLeft = tab.offsetLeft - byId("tabs").offsetLeft - 60;
}

// Another view or tab starts at its top. Another choice on the same one keeps the reader's place.
addEventListener("hashchange", ({ oldURL }) => {
  const before = new URLSearchParams(new URL(oldURL).hash.slice(1));
  if (["view", "cell", "tab"].some((key) => before.get(key) !== chosen().get(key))) scrollTo(0, 0);
});
addEventListener("submit", (event) => event.preventDefault());
addEventListener("change", ({ target }) => {
  if (target.id === "cell") choose({ view: "", cell: target.value });
  if (["by", "axis", "cycle", "span", "protocol", "method", "cycles"].includes(target.id)) choose({ [target.id]: target.value });
});
