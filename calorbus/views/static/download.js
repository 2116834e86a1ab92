// Saves the points of a figure as CSV.
"use strict";

function saveAs(name, address) {
  Object.assign(document.createElement("a"), { href: address, download: name }).click();
}

const fileName = (figure) => figure.title.replace(/[^\p{L}\p{N}]+/gu, "-").replace(/^-|-$/g, "").toLowerCase() || "plot";

// A spreadsheet would run some texts as formulas.
const csvText = (text) => `"${text.replace(/^([\t\r]|\s*[=+\-@])/, "'$&").replaceAll('"', '""')}"`;

// A figure's values travel as an offset and seven digits.
function csvNumbers(values) {
  const known = values.filter(Number.isFinite);
  const size = known.reduce((most, value) => Math.max(most, Math.abs(value)), 0);
  const range = known.reduce((most, value) => Math.max(most, Math.abs(value - known[0])), 0);
  const digits = range > 0 && range < size / 100 ? Math.min(7 + Math.floor(Math.log10(size / range)), 15) : 7;
  return values.map((value) => (Number.isFinite(value) ? Number(value.toPrecision(digits)) : ""));
}

// The file's name says so if the figure holds only some of its rows.
function savePoints(figure) {
  const timed = figure.x_label === null, quantities = [figure.y_label, ...figure.lower_y_labels];
  const lines = [["curve", "quantity", timed ? "time_utc" : csvText(figure.x_label), "value", figure.spread ? "standard_deviation" : "standard_uncertainty"]];
  for (const curve of figure.curves) {
    const x = timed ? curve.x.map((ms) => `${utc(ms)}Z`) : csvNumbers(curve.x), std = csvNumbers(curve.std ?? []);
    const words = [curve.label, quantities[curve.lane]].map(csvText);
    csvNumbers(curve.y).forEach((y, i) => y === "" || lines.push([...words, x[i], y, std[i] ?? ""]));
  }
  const address = URL.createObjectURL(new Blob(["\ufeff", lines.join("\n"), "\n"], { type: "text/csv" }));
  saveAs(`${fileName(figure)}${figure.curves.some((curve) => curve.thinned) ? "-thinned" : ""}.csv`, address);
  setTimeout(() => URL.revokeObjectURL(address), 60000);
}

// Calls `save` with a plot's element when its button is clicked.
function onDownload(save) {
  addEventListener("click", ({ target }) => target.matches?.(".download") && save(target.closest("figure").querySelector(".plot")));
}
