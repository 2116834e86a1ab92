"""The conformance check of a processor."""

from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from calorbus.api import Processor, Rows
from calorbus.runtime.campaign.campaign import Configured
from calorbus.runtime.events import EVENTS
from calorbus.runtime.processing.in_memory import Bench
from calorbus.testing.cutting import difference, feed_in_pieces
from calorbus.testing.declaration import check_declaration, require, settings_of

_TOLERANCE = 1e-9
_TRIALS = (
    (0.0, "its {} change with how the input is cut into blocks: {}. Carry what the next block needs in attributes"),
    (1.0, "its {} change when it is restored from a checkpoint: {}. Create all of its state in start()"),
)


def check_processor(
    cls: type[Processor],
    measured: Rows | Mapping[str, Rows],
    settings: Mapping[str, Any] | None = None,
    *,
    campaign: str = "[cells.A1]",
    folder: Path = Path(),
) -> Rows:
    """Its output has the declared fields, and is the same whole, in pieces and across restarts. Returns the output.

    It must also bear rows in which inputs are not known, such as those before the cycler's first.
    `measured` is one stream, or several by name. The installed processors run too, so it may read `heat.heat_W`;
    `campaign` is the text of a campaign file with one cell, and paths are relative to `folder`.
    """
    check_declaration(cls)
    streams = {"measured": measured} if isinstance(measured, Rows) else measured
    processor = Configured(cls, settings_of(cls, settings, folder))
    return check_together([cls], lambda: Bench(campaign, streams, folder, processor), streams)[cls.name]


def check_together(
    classes: Sequence[type[Processor]], new_bench: Callable[[], Bench], measured: Mapping[str, Rows]
) -> dict[str, Rows]:
    """The same for several processors of one bench, at the cost of one."""
    bench = new_bench()
    for cls in classes:
        require(cls.name in bench.plan.steps, cls, f"it does not run on these rows. {bench.plan.off.get(cls.name)}")
    for name, rows in measured.items():
        bench.add(name, rows)
    whole = bench.finish()
    for cls in classes:
        require(len(whole[cls.name]), cls, "it gave no rows, so nothing was checked. Give it input that yields some")
    for seed, (restart_share, problem) in enumerate(_TRIALS):
        cut = feed_in_pieces(new_bench(), measured, seed, restart_share=restart_share)
        for cls in classes:
            for part, rows in _own(cls, cut).items():
                differs = difference(rows, _own(cls, whole)[part], _TOLERANCE)
                require(not differs, cls, problem.format(part, differs))
    _try_gaps(classes, new_bench(), measured)
    return whole


def _try_gaps(classes: Sequence[type[Processor]], bench: Bench, measured: Mapping[str, Rows]) -> None:
    """A run also sends rows in which inputs are not known. Whole numbers such as `state.cycle` are then NaN too."""
    own = {wanted.field for cls in classes for wanted in bench.plan.steps[cls.name].inputs[:1]}
    try:
        for name, rows in measured.items():
            bench.add(name, _with_gaps(rows, own))
        bench.finish()
    except Exception as error:
        problem = (
            f"it fails where inputs are not known ({type(error).__name__}: {error}). Before the cycler's first row, "
            "across a gap and for a withheld reading an input is NaN, also one of whole numbers. Leave such rows out"
        )
        raise AssertionError(f"{', '.join(cls.__name__ for cls in classes)}: {problem}") from error


def _with_gaps(rows: Rows, first_inputs: Collection[str]) -> Rows:
    """All but the first inputs begin late, and all have a stretch of unknown values."""
    share = np.arange(len(rows)) / max(len(rows), 1)
    columns = dict(rows.columns)
    for name, column in rows.columns.items():
        if column.dtype.kind == "f":
            is_late = (share < 0.1) & (name not in first_inputs)
            columns[name] = np.where(is_late | ((share >= 0.5) & (share < 0.6)), np.nan, column)
    return Rows(rows.time_ns, columns)


def _own(cls: type[Processor], results: Mapping[str, Rows]) -> dict[str, Rows]:
    events = results[EVENTS]
    return {"rows": results[cls.name], "events": events[events["source"] == cls.name]}
