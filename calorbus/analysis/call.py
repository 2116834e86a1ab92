"""`calorbus.analyze`: finished data to results, in the caller's own process."""

import contextlib
import math
import os
import shutil
import sys
import tempfile
import time
import warnings
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from calorbus.analysis.arguments import CALL, Arguments
from calorbus.analysis.campaign_file import write_tables
from calorbus.analysis.frames import INPUTS
from calorbus.analysis.wording import for_python
from calorbus.errors import DataWarning, UserError
from calorbus.plugins.files.problems import UNDATED
from calorbus.results import Results
from calorbus.results.held import HeldStore
from calorbus.runtime.campaign.campaign import Campaign
from calorbus.runtime.supervision.batch import run_batch
from calorbus.runtime.supervision.progress import Progress
from calorbus.views.reading.cell_view import CellView, Snapshot
from calorbus.views.reading.event_summary import has_ended
from calorbus.views.reading.experiment import relevant_warnings
from calorbus.views.wording.labels import stream_words
from calorbus.views.wording.missing_results import main_causes, plan_of

_LINE_EVERY_S, _LOG_EVERY_S = 0.2, 5.0
_MOST_OF_A_KIND = 3


def analyze(data: Any, *, out: str | os.PathLike[str] | None = None, progress: bool = True, **keys: Any) -> Results:
    """Analyse finished data, as in `calorbus.analyze(frame, capacity_Ah=5)`.

    `data` is a path, a pandas or polars frame or an Arrow table. A list of these is one cell's cycler and loggers;
    that cell is called `cell`. A dict by cell names is a study. Columns are recognised as in files, and time may be a
    column or a datetime index.

    `keys` are those of a cell's table in a campaign file (`capacity_Ah`, `ocv`, `thermal`, `group`, `processors` and
    so on), those of the `file` source (`columns`, `timezone`, `start` and so on), `corrections` and `plugins`. In a
    study, a dict by cell names gives each cell its own value. One input gets its own reader options as a pair:
    `(logger, {"timezone": "Europe/Paris"})`.

    Nothing is left on disk unless `out` names a folder, which is then an ordinary campaign. `progress` is shown on
    standard error. A mistake raises `UserError`, and a doubt about the data gives a `DataWarning`.
    """
    line = _ProgressLine(progress)
    doubts: list[str] = []
    with _folder(out) as folder, contextlib.closing(line):
        arguments = Arguments(folder, data, keys)
        try:
            with _without_new_inputs_on_failure(folder):
                path = write_tables(folder, arguments.title, arguments.tables(doubts.append), line.say)
            campaign = Campaign(path)
            run_batch(campaign, watch=line.show)
        except UserError as error:
            raise UserError(for_python(str(error), folder, arguments.labels)) from None
        held = HeldStore(campaign.data_dir) if out is None else None
        line.finish()
    if held:
        campaign.path = CALL
    with Snapshot(held or campaign.data_dir) as snapshot:
        for cell in campaign.cells:
            own = [*_doubts_about(CellView(campaign, snapshot, cell)), *line.warnings.get(cell, ())]
            doubts += [f"{cell}: {doubt}" if arguments.is_study else doubt for doubt in _without_repeats(own)]
    for doubt in _without_repeats(doubts):
        warnings.warn(for_python(doubt, folder, arguments.labels), DataWarning, stacklevel=2)
    return Results(campaign, held)


@contextlib.contextmanager
def _folder(out: str | os.PathLike[str] | None) -> Iterator[Path]:
    if out is not None:
        yield Path(out).expanduser().absolute()
        return
    with tempfile.TemporaryDirectory(prefix="calorbus-") as scratch:
        yield Path(scratch)


@contextlib.contextmanager
def _without_new_inputs_on_failure(folder: Path) -> Iterator[None]:
    """Frames must be written before they can be checked, but a refusal is to leave the folder as it was."""
    absent = [path for path in (folder / INPUTS, folder, *folder.parents) if not path.exists()]
    earlier = set((folder / INPUTS).glob("*"))
    try:
        yield
    except BaseException:
        for path in set((folder / INPUTS).glob("*")) - earlier:
            shutil.rmtree(path, ignore_errors=True)
        for path in absent:
            with contextlib.suppress(OSError):
                path.rmdir()
        raise


def _doubts_about(view: CellView) -> Iterator[str]:
    """Why main results are missing, and the first few warnings of each kind."""
    causes: dict[str, list[str]] = {}
    for name, cause in main_causes(view, plan_of(view)).items():
        causes.setdefault(cause, []).append(stream_words(name))
    yield from (f"Not computed ({', '.join(names)}): {cause}" for cause, names in causes.items())
    counts: Counter[tuple[str, str]] = Counter()
    for event in reversed(relevant_warnings(view)):
        counts[event.source, event.code] += 1
        is_harmless = event.code == UNDATED and len(view.measured()) == 1  # there is nothing to line it up with
        if counts[event.source, event.code] <= _MOST_OF_A_KIND and not is_harmless:
            yield event.text + " This ended later." * has_ended(event, view.events())
    if untold := sum(max(count - _MOST_OF_A_KIND, 0) for count in counts.values()):
        yield f"{untold} more warnings of these kinds are in frame({view.cell!r}, 'events')."


def _without_repeats(texts: list[str]) -> list[str]:
    """A text that is part of an earlier one adds nothing."""
    return [text for place, text in enumerate(texts) if not any(text in earlier for earlier in texts[:place])]


class _ProgressLine:
    """One line that is rewritten in a notebook or a terminal, and now and then repeated in a log."""

    def __init__(self, is_shown: bool) -> None:
        self._stream = sys.stderr if is_shown else None
        self._rewrites = self._stream is not None and (self._stream.isatty() or "ipykernel" in sys.modules)
        self._began_s, self._shown_s = time.monotonic(), -math.inf
        self._rows = self._width = 0
        self.warnings: dict[str, list[str]] = {}
        """By cell. They are raised at the end, since a filter may turn them into exceptions."""

    def show(self, progress: Progress) -> None:
        self._rows = progress.rows
        for cell, text in progress.warnings:
            self.warnings.setdefault(cell, []).append(text)
        if time.monotonic() - self._shown_s >= (_LINE_EVERY_S if self._rewrites else _LOG_EVERY_S):
            self._shown_s = time.monotonic()
            self._write(f"Analysing: {progress.share:.0%}, {progress.rows:,} rows stored")

    def say(self, message: str) -> None:
        self._write(message)
        self.close()

    def finish(self) -> None:
        self._write(f"Analysed in {time.monotonic() - self._began_s:.1f} s: {self._rows:,} rows stored.")

    def close(self) -> None:
        if self._stream and self._width:
            print(file=self._stream, flush=True)
        self._width = 0

    def _write(self, text: str) -> None:
        if self._stream and self._rewrites:
            print(f"\r{text:<{self._width}}", end="", file=self._stream, flush=True)
            self._width = len(text)
        elif self._stream:
            print(text, file=self._stream, flush=True)
