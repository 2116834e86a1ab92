"""Huang's experiment from files to the figure of docs/ageing.md: `python -m benchmarks.huang FOLDER`.

It writes a cycler's and a fibre interrogator's file, runs the page's campaign on them, and prints the errors.
"""

import subprocess
import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import calorbus
from tests.support import huang_cell as huang
from tests.support.snippets import blocks

MASS_G = 5.5


def write_files(folder, exact):
    """The two instruments' files, each at its own pace, and the campaign of the manual."""
    log = huang.logged(exact)
    for name, rows, fields in (
        ("cycler.csv", log, ("current_A", "voltage_V")),
        ("fibres.csv", log[np.isin(log.time_ns, exact.time_ns)], ("surface_degC", "internal_degC")),
    ):
        table = np.column_stack([rows.time_ns / 1e9, *(rows[field] for field in fields)])
        np.savetxt(folder / name, table, "%.5f", ",", header=",".join(["unix_time_s", *fields]), comments="")
    (folder / "campaign.toml").write_text(blocks("ageing.md", "toml")[0], encoding="utf-8")


def main(folder):
    """Draws each part of the heat against cycle, with the truth, as `huang.png`."""
    folder.mkdir(parents=True, exist_ok=True)
    exact = huang.experiment("both", blocks=3, cycles=20, fade=0.09)
    exact.columns["reversible_W"] = exact["heat_W"] - exact["irreversible_W"]
    write_files(folder, exact)
    subprocess.run([sys.executable, "-m", "calorbus", "run", folder / "campaign.toml", "--until-done"], check=True)
    results = calorbus.open_campaign(folder)
    cycles = results.frame("A1", "cycles").query("protocol == @huang.ORDINARY")
    figure = Figure(figsize=(12, 3.6), layout="constrained")
    *sides, along = figure.subplots(1, 3)
    for plot, part in zip(sides, ("irreversible", "reversible"), strict=True):
        for side, direction in (("charge", 1), ("discharge", -1)):
            found = cycles[f"{side}_{part}_mW_per_g"]
            true = 1000 * huang.true_means(exact, f"{part}_W", direction)[cycles.cycle - 1] / MASS_G
            plot.plot(cycles.cycle, found, "o", markersize=4, label=side.capitalize())
            plot.plot(cycles.cycle, true, "k-", linewidth=1, label="Truth" if direction < 0 else None)
            slopes = np.polyfit(cycles.cycle, np.transpose([found, true]), 1)[0]
            print(f"{part} on {side}: worst {np.abs(found - true).max():.2f} mW/g off, of {true.mean():.1f};", end=" ")
            print(f"slope {slopes[0]:.4f}, true {slopes[1]:.4f} mW/g per cycle")
        plot.set(xlabel="Cycle", ylabel=f"Mean {part} heat (mW/g)")
        plot.legend(frameon=False)
    for cycle in cycles.cycle.iloc[[1, -1]]:
        curve = results.frame("A1", "cycle_curves", cycle=cycle).query("step_kind == 'discharge'")
        true = exact[(exact["cycle"] == cycle) & (exact["current_A"] < 0)]
        along.plot(-curve.from_end_of_charge_Ah, 1000 * curve.reversible_W, "o", markersize=3, label=f"Cycle {cycle}")
        along.plot(-np.cumsum(true["current_A"]) * huang.STEP_S / 3600, 1000 * true["reversible_W"], "k-", linewidth=1)
    along.set(xlabel="Discharged (Ah)", ylabel="Reversible heat (mW)")
    along.legend(frameon=False)
    figure.savefig(folder / "huang.png", dpi=100)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
