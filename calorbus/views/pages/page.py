"""Parts as HTML, and a self-contained file made of them."""

import base64
import gzip
import json
import math
import re
import time
from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from importlib.resources import files
from numbers import Integral, Real
from pathlib import Path
from typing import Any, NamedTuple

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup, escape

from calorbus import __version__
from calorbus.bus.files import replacing
from calorbus.errors import UserError
from calorbus.views.comparison.quantities import AXES
from calorbus.views.drawing.figure_data import MAX_POINTS, figure_data
from calorbus.views.pages.content import by_page
from calorbus.views.parts import Figure, Part, Verbatim, signed, utc_text

CONTENT_BYTES = 8_500_000
"""What a file's sheets may take in all. Plotly's script takes 5 MB more."""
_FEWEST_POINTS = 50


class Sheet(NamedTuple):
    """What a file shows at one time: a cell, or all that it has."""

    name: str
    pages: Mapping[str, Sequence[Markup]]
    figures: str


class AllCells(NamedTuple):
    """What a report shows of several cells together."""

    tiles: Markup
    table: Markup
    comparison: Sheet
    ways: Sequence[str]
    """How the comparison can be shown: `cells` or `groups`, the default first."""
    cycles: Sequence[int]
    """The cycles whose curves it holds."""
    cycle: int | None
    """The one that it opens on."""


def write_page(path: Path, title: str, parts: Iterable[Part], *, subtitle: str = "") -> None:
    """Write parts as one HTML file that needs no network. A part's `page`, if it has one, is its heading."""
    write_sheets(path, title, subtitle, [sheet_of("", parts, CONTENT_BYTES)])


def write_sheets(
    path: Path, title: str, subtitle: str, sheets: Sequence[Sheet], all_cells: AllCells | None = None
) -> None:
    """Write the file. A sheet with a name is a cell, whose pages are tabs."""
    written = utc_text(time.time_ns())
    html = render("report.html", title=title, subtitle=subtitle, sheets=sheets, written=written, all_cells=all_cells)
    try:
        with replacing(path) as scratch:
            scratch.write_text(html, encoding="utf-8", errors="replace")
    except OSError as error:
        raise UserError(f"{path} cannot be written ({error.strerror}). Choose another file.") from None


def sheet_of(name: str, parts: Iterable[Part], max_bytes: int) -> Sheet:
    """Its figures are thinned until it fits in `max_bytes`."""
    pages = by_page(parts)
    html = {page: list(map(part_html, parts)) for page, parts in pages.items()}
    max_bytes = max(max_bytes - sum(len(text.encode(errors="replace")) for texts in html.values() for text in texts), 1)
    figures = [part for parts in pages.values() for part in parts if isinstance(part, Figure)]
    points = min(MAX_POINTS, max(max_bytes // 8 // max(len(figures), 1), _FEWEST_POINTS))
    while True:
        text = json.dumps([figure_data(figure, points) for figure in figures])
        packed = base64.b64encode(gzip.compress(text.encode(), 2, mtime=0)).decode()
        if len(packed) <= max_bytes or points <= _FEWEST_POINTS:
            return Sheet(name, html, packed)
        points = int(points * 0.8 * max_bytes / len(packed))


def part_html(part: Part) -> Markup:
    """One part as an element. A figure is an empty frame, which the page's script fills."""
    return Markup(render("part.html", part=part, kind=type(part).__name__))


def render(template: str, **values: Any) -> str:
    """Fill a template. Every value that is not `Markup` is escaped."""
    return _templates().get_template(template).render(**values)


def asset(name: str) -> str:
    """A script or style sheet that comes with calorbus or with plotly."""
    folder = files("plotly") / "package_data" if name == "plotly.min.js" else files("calorbus.views") / "static"
    return (folder / name).read_text(encoding="utf-8")


@cache
def _templates() -> Environment:
    templates = Environment(
        loader=PackageLoader("calorbus.views"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        auto_reload=False,
    )
    templates.filters["shown"] = _shown
    templates.tests["verbatim"] = lambda value: isinstance(value, Verbatim)
    templates.tests["finite"] = lambda value: value is not None and math.isfinite(value)
    templates.tests["numeric"] = lambda value: isinstance(value, Real) or value is None
    templates.globals |= {"version": __version__, "axes": AXES, "inline": lambda name: Markup(asset(name))}
    return templates


def _shown(value: object) -> Markup:
    if isinstance(value, Integral):
        return Markup(f"{int(value):,}")
    if value is None or isinstance(value, Real):
        return Markup(_number_text(math.nan if value is None else float(value)))
    if isinstance(value, Verbatim):
        return escape(value)
    return Markup(re.sub(r"`([^`\n]+)`", r"<code>\1</code>", str(escape(value))))


def _number_text(number: float) -> str:
    if not math.isfinite(number):
        return "–"
    return signed(f"{number:,.0f}" if 1e4 <= abs(number) < 1e9 else f"{number:z.4g}")
