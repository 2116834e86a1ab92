"""What pages are made of. All text is shown as text, except that `backticks` set a name as code."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from datetime import UTC, datetime, timedelta
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from calorbus.api.plugin import Level


class Verbatim(str):
    """A user's own words, in which even backticks stay as they are."""


class Origin(NamedTuple):
    """The stored field that a curve against time shows, as (value − `zero`) × `scale`."""

    stream: str
    field: str
    std: str | None = None
    zero: float = 0.0
    scale: float = 1.0
    corrected: bool = False
    """Whether the campaign's corrections are applied first. All of a figure's origins agree in this."""


class Trend(NamedTuple):
    """A quantity's line, and the cycles that it may span."""

    intercept: float
    slope_per_cycle: float
    from_cycle: float
    last_cycle: float

    def ends(self, cycles: ArrayLike) -> tuple[tuple[float, float], ...]:
        """Its two ends, for a curve with points at these cycles."""
        first = max(float(np.min(cycles)), self.from_cycle)
        return tuple((x, self.intercept + self.slope_per_cycle * x) for x in (first, self.last_cycle))


class Mark(NamedTuple):
    """A lab note, at its place on a figure's horizontal axis."""

    x: float
    text: str


@dataclass(frozen=True)
class Curve:
    """A NaN breaks the line. A long curve is thinned when it is drawn, and keeps its peaks and breaks."""

    x: ArrayLike
    y: ArrayLike
    name: str = ""
    """Curves with the same name share an entry in the legend."""
    _: KW_ONLY
    std: ArrayLike | None = None
    """y's standard uncertainty. Two of them either side are drawn: a band on a line, bars on points."""
    style: Literal["lines", "dashes", "points", "lines+points"] = "lines"
    shade: float | None = None
    """Its place on the figure's colour bar, such as its cycle. Names are then told apart by their dashes."""
    variant: str = ""
    """Tells apart unshaded curves of one name, by dash and symbol. It has its own entry in the legend."""
    look: tuple[int, int] | None = None
    """The numbers of its colour and its dash, for a curve that must look the same in several figures."""
    label: str = ""
    """What the pointer and the download call it, where many curves share a name."""
    lane: int = 0
    """Which of the figure's vertical axes it has, from the top."""
    origin: Origin | None = None
    """Where the live page finds finer rows."""
    thinned: bool = False
    """Whether it holds only some of its rows."""
    trend: Sequence[tuple[float, float]] = ()
    """The two ends of a straight line that was fitted to it."""
    cycle: float | None = None
    """The number by which a reader can ask for it."""


@dataclass(frozen=True)
class Figure:
    """A plot of curves."""

    title: str
    curves: Sequence[Curve]
    x_label: str | None
    """None if x is UTC time in nanoseconds. Such figures share their time range."""
    y_label: str
    _: KW_ONLY
    page: str = ""
    note: str = ""
    shade_label: str = "Cycle"
    log_x: bool = False
    log_y: bool = False
    lower_y_labels: Sequence[str] = ()
    """Each adds a lane below the first, on the same horizontal axis."""
    marks: Sequence[Mark] = ()
    spread: bool = False
    """Whether the curves' `std` is a standard deviation between cells. One of those either side is drawn."""
    protocol: str = ""
    method: str = ""
    """What it shows, if the reader may choose that."""
    others: Sequence["Figure"] = ()
    """The same figure for other protocols and methods."""
    spare: Sequence[Curve] = ()
    """Curves that are drawn only when the reader names their cycle. Those that matter most come first."""

    @property
    def stds_drawn(self) -> int:
        """How many of a curve's `std` its band or its bars reach to either side."""
        return 1 if self.spread else 2

    @property
    def std_note(self) -> str:
        """What its bands mean, if it has any."""
        if all(curve.std is None for curve in self.curves):
            return ""
        if self.spread:
            return "Lines are means; bands span ± 1 standard deviation between cells."
        return "Bands and bars span ± 2 standard uncertainties."


@dataclass(frozen=True)
class Table:
    """Floats are shown to four figures, and NaN or None as a dash. Without a header, a row is a label and a value."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[object]]
    _: KW_ONLY
    page: str = ""
    note: str = ""
    levels: Sequence[Level] = ()
    """One for each row, to make warnings and errors stand out."""
    folded: bool = False
    """Whether it shows only its title until that is clicked."""


@dataclass(frozen=True)
class Paragraph:
    """A few sentences. Warnings and errors stand out."""

    text: str
    _: KW_ONLY
    page: str = ""
    title: str = ""
    level: Level = "info"
    folded: bool = False
    """Whether it shows only its first line until that is clicked."""


@dataclass(frozen=True)
class Facts:
    """A few headline values, by their labels."""

    values: Sequence[tuple[str, str]]
    _: KW_ONLY
    page: str = ""


@dataclass(frozen=True)
class Findings:
    """The answer that a page opens on: short paragraphs, by their headings."""

    title: str
    paragraphs: Sequence[tuple[str, str]]
    _: KW_ONLY
    page: str = ""
    grade: str | None = None
    """That of the entropy profile: good, rough or none."""


Part = Figure | Table | Paragraph | Facts | Findings


def signed(text: str) -> str:
    """Numbers with true minus signs."""
    return text.replace("-", "−")


def plus_minus(value: float, std: float, unit: str = "") -> str:
    """'50.1 ± 1.2 J/K': the uncertainty to two figures, and the value to match."""
    if not math.isfinite(value):
        return "not known"
    if not 0 < std < math.inf:
        return f"{value:.4g} {unit}".strip()
    decimals = 1 - math.floor(math.log10(float(f"{std:.1e}")))
    value_text, std_text = (f"{round(number, decimals):z.{max(decimals, 0)}f}" for number in (value, std))
    return f"{value_text} ± {std_text} {unit}".strip()


def utc_text(time_ns: int) -> str:
    """'2026-03-01 12:00:00'."""
    return f"{datetime(1970, 1, 1, tzinfo=UTC) + timedelta(microseconds=int(time_ns) // 1000):%Y-%m-%d %H:%M:%S}"
