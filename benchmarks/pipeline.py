"""Finished files to every derived stream and the archive, beside a whole-array script and an earlier release."""

import compileall
import io
import os
import shutil
import statistics
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple

import psutil

from benchmarks.watch import run_watched
from tests.support import damay_cell as cell
from tests.support.processes import COMMAND, stored
from tests.support.reference import FOLDER

EARLIER_RELEASE = "7729560"
"""The last one that ran finished files on the bus. It is taken from git, and runs with the present libraries."""
PRESENT = Path(__file__).parents[1]
SOURCE = '[sources.cycler]\nplugin = "file"\npath = "log.csv"\ncell = "A"\n'
LG_M50 = FOLDER / "lgm50/Cell786_0p5C_25degC.csv"


class Cost(NamedTuple):
    seconds: float
    cpu_s: float
    """Of all processes; 0 on Windows, which does not add them up."""
    peak_MB: float

    def __str__(self) -> str:
        return f"{self.seconds:.1f} s, {self.cpu_s:.1f} CPU-s, {self.peak_MB:.0f} MB"


def cost_of(command: list[str], release: Path = PRESENT) -> Cost:
    """`python -m` takes the package from the folder that it is started in."""
    before = os.times()
    seconds, peak_MB = run_watched(command, release)
    after = os.times()
    cpu_s = after.children_user + after.children_system - before.children_user - before.children_system
    return Cost(seconds, cpu_s, peak_MB)


def medians(trial: Callable[[], Iterable[Cost]], repeats: int) -> list[Cost]:
    """The things that are compared take turns, so that a slow minute slows them all."""
    trials = [list(trial()) for _ in range(repeats)]
    return [Cost(*map(statistics.median, zip(*costs, strict=True))) for costs in zip(*trials, strict=True)]


def compare(work: str, cost: Cost, baseline: Cost, against: str) -> None:
    ratio, load = cost.seconds / baseline.seconds, psutil.getloadavg()[0]
    print(f"{work}: {ratio:.2f}x {against} ({cost}, against {baseline}; load {load:.1f})", flush=True)


def unpack_earlier_release(folder: Path) -> Path:
    packed = subprocess.run(
        ["git", "archive", EARLIER_RELEASE, "calorbus"], cwd=PRESENT, capture_output=True, check=True
    )
    with tarfile.open(fileobj=io.BytesIO(packed.stdout)) as files:
        files.extractall(folder, filter="data")
    return folder


def prepare(folder: Path, rows: int) -> None:
    folder.mkdir(exist_ok=True)
    cell.write_csv(folder / "log.csv", cell.logged(cell.repeated(rows)))
    (folder / "campaign.toml").write_text(cell.CELL + cell.THERMAL + cell.write_ocv(folder) + SOURCE)


def run(campaign: Path, release: Path = PRESENT) -> Cost:
    return cost_of([*COMMAND, "run", str(campaign), "--until-done"], release)


def run_afresh(campaign: Path) -> Cost:
    shutil.rmtree(campaign.with_name("data"), ignore_errors=True)
    return run(campaign)


def analyze(out: Path, *arguments: object, release: Path = PRESENT) -> Cost:
    shutil.rmtree(out, ignore_errors=True)
    return cost_of([*COMMAND, "analyze", *map(str, arguments), "--out", str(out)], release)


def archive_MB(folder: Path, stream: str = "*") -> float:
    return sum(path.stat().st_size for path in folder.glob(f"data/archive/A/{stream}/*.parquet")) / 1e6


def measure_first_run(folder: Path, rows: int, repeats: int) -> Cost:
    prepare(folder, rows)
    files = [str(folder / name) for name in ("log.csv", "ocv.csv", "out.parquet")]
    command = [sys.executable, "-m", "benchmarks.whole_array", *files]
    whole, script = medians(lambda: (run_afresh(folder / "campaign.toml"), cost_of(command)), repeats)
    assert len(stored(folder / "data", "A", "enthalpy")) == rows
    compare(f"{rows:,} rows", whole, script, "the script")
    return whole


def measure_growth(folder: Path, rows: int, earlier: Path, repeats: int) -> None:
    """`folder` has had its first run. Each release goes on from its own."""
    own, theirs = folder / "campaign.toml", folder / "earlier.toml"
    theirs.write_text(f'[campaign]\ndata_dir = "earlier"\n{own.read_text()}')
    print(f"{rows:,} rows with {EARLIER_RELEASE}: {run(theirs, earlier)}", flush=True)
    before_MB, more_rows = archive_MB(folder), rows // 100
    later = cell.logged(cell.repeated(rows + repeats * more_rows))
    starts = iter(range(rows, len(later), more_rows))

    def grow_and_run() -> tuple[Cost, Cost]:
        more = cell.write_csv(folder / "more.csv", later[next(starts) :][:more_rows])
        with (folder / "log.csv").open("ab") as log:
            log.write(more.read_bytes().partition(b"\n")[2])
        return run(own), run(theirs, earlier)

    compare("The file has grown by 1 %", *medians(grow_and_run, repeats), EARLIER_RELEASE)
    assert len(stored(folder / "data", "A", "enthalpy")) == len(later)
    print(f"  each time, the archive grows by {(archive_MB(folder) / before_MB - 1) / repeats:.1%}")


def measure_one_small_file(folder: Path, earlier: Path, repeats: int) -> None:
    if not LG_M50.exists():
        print(f"`analyze` on one LG M50 file is left out: there is no {LG_M50}")
        return
    costs = medians(
        lambda: (analyze(folder, LG_M50, "--capacity-ah", 5, release=r) for r in (PRESENT, earlier)), repeats
    )
    compare("`analyze` on one LG M50 file", *costs, EARLIER_RELEASE)


def measure_cells(folder: Path, rows: int) -> None:
    """Four cells with `analyze --each`, beside four commands. Then without the report, beside one worker."""
    prepare(folder, rows)
    files = [shutil.copyfile(folder / "log.csv", folder / f"{name}.csv") for name in "ABCD"]
    options = ("--capacity-ah", cell.CAPACITY_AH, "--initial-soc", 1)
    seconds, cpu_s, peak_MB = zip(*(analyze(folder / "one", file, *options) for file in files), strict=True)
    in_turn = Cost(sum(seconds), sum(cpu_s), max(peak_MB))
    together = analyze(folder / "each", "--each", *files, *options)
    compare(f"Four cells of {rows:,} rows, four commands", in_turn, together, "`analyze --each`")
    campaign = folder / "each/campaign.toml"
    shared = run_afresh(campaign)
    campaign.write_text(campaign.read_text().replace("[campaign]", "[campaign]\nworkers = 1"))
    compare("  `run --until-done`, one worker", run_afresh(campaign), shared, "a worker for each core")


def measure(repeats: int = 3) -> None:
    with tempfile.TemporaryDirectory() as name:
        folder, rows = Path(name), 3_000_000
        earlier = unpack_earlier_release(folder / "release")
        for release in (PRESENT, earlier):
            compileall.compile_dir(release / "calorbus", quiet=1)  # as an installation does
        measure_one_small_file(folder / "lgm50", earlier, repeats + 2)
        short = measure_first_run(folder / "short", rows // 10, repeats)
        long = measure_first_run(folder / "long", rows, repeats)
        time_ratio, memory_ratio = long.seconds / short.seconds, long.peak_MB / short.peak_MB
        print(f"10x the rows: {time_ratio:.1f}x the time, {memory_ratio:.2f}x the memory")
        all_MB, raw_MB = (archive_MB(folder / "long", stream) / rows * 86400 for stream in ("*", "cycler"))
        print(f"Archive for a cell-day at 1 Hz: {all_MB:.1f} MB, of which {raw_MB:.1f} MB raw")
        measure_growth(folder / "long", rows, earlier, repeats)
        measure_cells(folder / "cells", 600_000)
