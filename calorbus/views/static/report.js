// Shows one view of the file at a time; only that one's figures are unpacked and drawn.
"use strict";

const plots = new Plots();
const sheets = [...document.querySelectorAll("main[data-name]")];
let shownSheet = null;

// A sheet's figures, by their plots' elements.
async function figuresOf(sheet) {
  if (sheet.figures) return sheet.figures;
  const packed = new Blob([bytesOf(sheet.querySelector("script").textContent)]);
  const figures = await new Response(packed.stream().pipeThrough(new DecompressionStream("gzip"))).json();
  return (sheet.figures = new Map([...sheet.querySelectorAll(".plot")].map((element, place) => [element, figures[place]])));
}

// The names of the comparison's sections for what is chosen.
function comparisonPages() {
  const [by, axis, cycle] = ["by", "axis", "cycle"].map((id) => {
    const options = [...byId(id).options];
    const option = options.find((each) => each.value === chosen().get(id)) ?? options.find((each) => each.defaultSelected) ?? options[0];
    return (byId(id).value = option?.value);
  });
  return ["answer", `trends ${axis} ${by}`, `curves ${cycle} ${by}`];
}

// The name of the cell's chosen tab. A file that is not about cells has no tabs, and shows all its pages.
function cellPages(sheet) {
  const names = [...sheet.querySelectorAll("section")].map((section) => section.dataset.page);
  if (!sheet.dataset.name) return names;
  const tab = names.includes(chosen().get("tab")) ? chosen().get("tab") : names[0];
  showTabs(names, tab);
  return [tab];
}

async function show() {
  const view = chosenView(), address = location.hash;
  const cell = sheets.find((each) => each.dataset.name === chosen().get("cell")) ?? sheets[0];
  const sheet = view === "cell" ? cell : byId(view);
  for (const each of document.querySelectorAll("main")) each.hidden = each !== sheet;
  showView(view, cell.dataset.name);
  for (const element of [...plots.plots.keys()]) plots.remove(element);
  if (sheet !== shownSheet) plots.zoom = null;
  shownSheet = sheet;
  if (view === "overview") return plots.showChosen();
  const pages = view === "cell" ? cellPages(sheet) : comparisonPages();
  for (const section of sheet.querySelectorAll("section")) section.classList.toggle("behind", !pages.includes(section.dataset.page));
  const figures = await figuresOf(sheet);
  if (address !== location.hash) return;
  for (const [element, figure] of figures) if (!element.closest(".behind")) plots.set(element, figure);
  plots.showChosen();
  plots.dropIdleZoom();
}

// Paper gets all of a cell's tabs.
matchMedia("print").addEventListener("change", ({ matches }) => {
  if (!matches) return void show();
  for (const [element, figure] of shownSheet.figures ?? []) if (element.clientWidth) plots.set(element, figure);
  plots.showChosen();
  plots.drawAll();
});
onDownload((element) => savePoints(plots.plots.get(element).figure));
addEventListener("hashchange", show);
show();
