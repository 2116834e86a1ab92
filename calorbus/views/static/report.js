// Shows one sheet of the file at a time; only that one's figures are unpacked and drawn.
"use strict";

const plots = new Plots();
const chooser = document.getElementById("cell");
const sheets = [...document.querySelectorAll("main")];

async function show() {
  const wanted = new URLSearchParams(location.hash.slice(1)).get("cell");
  const sheet = sheets.find((each) => each.dataset.name === wanted) ?? sheets[0];
  for (const element of [...plots.plots.keys()]) plots.remove(element);
  for (const each of sheets) each.hidden = each !== sheet;
  plots.zoom = null;
  chooser.value = sheet.dataset.name;
  listPages(sheet);
  const packed = new Blob([bytesOf(sheet.querySelector("script").textContent)]);
  const figures = await new Response(packed.stream().pipeThrough(new DecompressionStream("gzip"))).json();
  if (!sheet.hidden) sheet.querySelectorAll(".plot").forEach((element, place) => plots.set(element, figures[place]));
}

for (const name of document.querySelectorAll("#overview td:first-child")) {
  const cell = sheets[name.parentElement.rowIndex - 1].dataset.name;
  const link = Object.assign(document.createElement("a"), { href: `#${new URLSearchParams({ cell })}`, textContent: cell });
  link.onclick = () => (name.closest("details")?.removeAttribute("open"), true);
  name.replaceChildren(link);
}
chooser.onchange = () => (location.hash = new URLSearchParams({ cell: chooser.value }));
addEventListener("hashchange", show);
matchMedia("print").addEventListener("change", () => plots.drawAll());
show();
