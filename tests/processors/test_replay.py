"""Live equals replay: no output depends on how rows are cut into blocks, or on restarts."""

import numpy as np
import pytest

from calorbus.api import Rows
from calorbus.runtime.processing.in_memory import derive
from tests.support import damay_cell as cell
from tests.support.cutting import assert_same, derive_in_pieces

EXACT = ((0, 600), *cell.cycle(2, rest_s=2400) * 2)


def untidy(rows, random):
    """With rows that are missing, repeated, out of order and NaN, and one long gap."""
    keep = np.flatnonzero(random.random(len(rows)) > 0.1)
    keep = np.sort(np.r_[keep, random.choice(keep, 30)])
    keep[random.integers(len(keep) * 3 // 4, len(keep), 5)] -= 7
    gap = random.integers(len(keep) * 3 // 4, len(keep))
    rows = rows[np.r_[keep[:gap], keep[gap + 200 :]]]
    for column in rows.columns.values():
        column[random.integers(0, len(rows), 5)] = np.nan
    return rows


def lab(kind, seed):
    random = np.random.default_rng(seed)
    exact = cell.truth(EXACT, 2.0)
    logged = cell.logged(exact, seed=seed)
    if kind == "one log":
        return {"cycler": logged}
    cycler = Rows(exact.time_ns, current_A=exact["current_A"], voltage_V=exact["voltage_V"])
    later_ns = exact.time_ns + random.integers(0, 10**9, len(exact))
    streams = {"cycler": cycler, "chamber": Rows(later_ns, ambient_degC=random.normal(40, 0.02, len(exact)))[::7]}
    if kind == "fibres":
        streams["fbg"] = Rows(later_ns, surface_degC=logged["surface_degC"], internal_degC=exact["surface_degC"] + 0.2)
    else:
        streams["flux"] = Rows(later_ns, measured_heat_W=random.normal(exact["heat_W"], 0.002))
    return {name: untidy(rows, random) for name, rows in streams.items()}


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    ("kind", "settings"),
    [
        ("one log", ""),
        ("one log", "thermal = { heat_capacity_J_per_K = 50.1, resistance_K_per_W = 61.9 }\n"),
        ("one log", f'{cell.THERMAL}ocv = "ocv.csv"\n[processors.heat]\nwindow_s = 100\n'),
        ("fibres", ""),
        ("calorimeter", ""),
    ],
)
def test_pieces_and_restarts_change_nothing(tmp_path, kind, settings, seed):
    cell.write_ocv(tmp_path)
    measured = lab(kind, seed)
    whole = derive(cell.CELL + settings, measured, tmp_path)
    assert "pair" in whole["entropy_profile"]["method"]
    assert np.isfinite(whole["heat_split"]["reversible_W"]).any()
    assert_same(derive_in_pieces(cell.CELL + settings, measured, tmp_path, seed), whole)
