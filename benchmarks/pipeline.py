"""A finished CSV file to every derived stream and the archive, beside a whole-array script."""

import shutil
import statistics
import sys
import tempfile
from pathlib import Path

from benchmarks.watch import run_watched
from tests.support import damay_cell as cell
from tests.support.processes import COMMAND, stored

SOURCE = '[sources.cycler]\nplugin = "file"\npath = "log.csv"\ncell = "A"\n'


def prepare(folder: Path, rows: int) -> None:
    cell.write_csv(folder / "log.csv", cell.logged(cell.repeated(rows)))
    (folder / "campaign.toml").write_text(cell.CELL + cell.THERMAL + cell.write_ocv(folder) + SOURCE)


def measure(repeats: int = 3) -> None:
    medians = {}
    for rows in (300_000, 3_000_000):
        with tempfile.TemporaryDirectory() as name:
            folder, trials = Path(name), []
            prepare(folder, rows)
            files = [str(folder / file) for file in ("log.csv", "ocv.csv", "out.parquet")]
            for _ in range(repeats):
                shutil.rmtree(folder / "data", ignore_errors=True)
                ours = run_watched([*COMMAND, "run", str(folder / "campaign.toml"), "--until-done"])
                trials.append((*ours, *run_watched([sys.executable, "-m", "benchmarks.whole_array", *files])))
            assert len(stored(folder / "data", "A", "enthalpy")) == rows
            sizes = {path: path.stat().st_size for path in folder.glob("data/archive/A/*/*.parquet")}
        seconds, peak_MB, script_s, script_MB = medians[rows] = [*map(statistics.median, zip(*trials, strict=True))]
        print(
            f"{rows:,} rows: {seconds / script_s:.1f}x the script's time "
            f"({seconds:.1f} s, {peak_MB:.0f} MB; script {script_s:.1f} s, {script_MB:.0f} MB)",
            flush=True,
        )
    small, large = medians.values()
    print(f"10x the rows: {large[0] / small[0]:.1f}x the time, {large[1] / small[1]:.2f}x the peak memory")
    raw_MB = sum(size for path, size in sizes.items() if path.parent.name == "cycler") / rows * 0.0864
    print(f"archive per cell-day at 1 Hz: {sum(sizes.values()) / rows * 0.0864:.1f} MB, of which {raw_MB:.1f} MB raw")
