"""The lowest and highest voltage, temperature and heat of the cell's whole history."""

from collections.abc import Iterator

from calorbus.views.parts import Facts, Paragraph, Part, signed
from calorbus.views.reading.cell_view import CellView
from calorbus.views.reading.corrected import corrections_of_cell

PAGES = ("Signals",)


def parts(view: CellView) -> Iterator[Part]:
    """The ranges that the cell has values for."""
    facts = []
    for label, name, text_of in (
        ("Voltage", "voltage_V", "{:.2f} to {:.2f} V".format),
        ("Surface temperature", "surface_degC", "{:.1f} to {:.1f} °C".format),
        ("Heat rate", "heat_W", _heat_text),
    ):
        stream = view.holder(name)
        summary = view.summary(stream) if stream else None
        if summary and name in summary.known:
            facts.append((label, signed(text_of(summary.lowest[name], summary.highest[name]))))
    if facts:
        yield Facts(facts, page=PAGES[0])
    if corrections_of_cell(view):
        text = "The readings on this tab are as they were stored. Results use the corrections that Assumptions lists."
        yield Paragraph(text, page=PAGES[0])


def _heat_text(low_W: float, high_W: float) -> str:
    size_W = max(-low_W, high_W)
    per_W, unit = (1.0, "W") if size_W >= 1 else (1e3, "mW") if size_W >= 1e-3 else (1e6, "µW")
    decimals = 0 if size_W * per_W >= 100 else 1 if size_W * per_W >= 10 else 2
    return f"{low_W * per_W:z.{decimals}f} to {high_W * per_W:z.{decimals}f} {unit}"
