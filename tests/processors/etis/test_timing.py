"""ETIS with slow sensors and a logger on its own clock: it says what to set, and that mends the entropies."""

import re

import numpy as np
import pytest
from scipy.signal import lfilter

from calorbus.api import Rows
from calorbus.testing import Bench, derive
from tests.lab_life.lab import suggested, warnings
from tests.support import zhou
from tests.support.cutting import assert_same, derive_in_pieces
from tests.support.only import only

STEP_S = 0.01


def rig(lags_s, ahead_s=0.0, rest_s=400, duration_s=500, gain=1.0, noise_W=5e-6, drift=0.0):
    """Zhou's experiment after a rest, with a potentiostat at 5 Hz and two heat-flux sensors at 4 Hz."""
    time_s = np.arange(-round(rest_s / STEP_S), duration_s / STEP_S) * STEP_S
    exact, is_on, random = zhou.exact(time_s), time_s >= 0, np.random.default_rng(1)
    voltage_V = np.where(is_on, exact["voltage_V"], zhou.ocv_V(1))
    cycler = Rows(exact.time_ns, current_A=is_on * exact["current_A"], voltage_V=voltage_V)[::20]
    heats = {}
    for field, lag_s in zip(("positive_heat_W", "negative_heat_W"), lags_s, strict=True):
        kept = np.exp(-STEP_S / lag_s)
        heats[field] = gain * lfilter([1 - kept], [1, -kept], is_on * exact[field]) + 4e-5
        heats[field] += random.normal(0, noise_W, len(time_s))
    return {
        "cycler": cycler,
        "flux": Rows(exact.time_ns + (1e9 * (ahead_s + drift * time_s)).astype(int), heats)[7::25],
    }


def run(measured, settings="sensor_time_constant_s = 0.7\n", more=""):
    """Each electrode's RMS error and stated uncertainty in J/mol/K, and the warnings."""
    derived = derive(zhou.CAMPAIGN + settings + only("etis") + more, measured)
    rows = derived["etis"][derived["etis"]["flag"] == ""]
    negative = 96.485 * zhou.LITHIUM_MV_PER_K
    truth = {"positive": 96.485 * zhou.dudt_mV_per_K(rows["soc"]) - negative, "negative": negative}
    errors = [np.sqrt(np.mean((rows[f"{side}_entropy_J_per_mol_K"] - truth[side]) ** 2)) for side in truth]
    stated = [np.sqrt(np.mean(rows[f"{side}_entropy_std_J_per_mol_K"] ** 2)) for side in truth]
    return np.array(errors), np.array(stated), warnings(derived["events"])


@pytest.mark.parametrize(
    ("lags_s", "ahead_s"), [((0.7, 1.5), 0), ((0.7, 0.7), 10), ((2.0, 0.4), -33), ((1.5, 1.5), -0.8), ((0.7, 0.7), 60)]
)
def test_the_band_covers_a_wrong_timing_and_the_advice_mends_it(lags_s, ahead_s):
    measured = rig(lags_s, ahead_s)
    errors, stated, said = run(measured)
    assert (errors < 2 * stated + 1).all()
    (message,) = said["etis_timing"]
    assert ("shift_s" in message) == bool(ahead_s)
    settings = "\n".join(re.findall(r"\w+_constant_s = [\d.]*\d", message)) or "sensor_time_constant_s = 0.7"
    errors, stated, said = run(measured, settings, suggested(message) if ahead_s else "")
    assert (errors < 1).all() and (stated < 1).all() and "etis_timing" not in said


@pytest.mark.parametrize("changes", [{}, {"rest_s": 0}, {"noise_W": 1e-4}, {"gain": 1.05}, {"duration_s": 90}], ids=str)
def test_a_sound_rig_gets_no_warning(changes):
    errors, stated, said = run(rig((0.7, 0.7), **changes))
    assert not said and (stated < np.maximum(3 * errors, 1)).all()


@pytest.mark.parametrize(
    ("changes", "code", "words"),
    [
        ({"ahead_s": 13, "rest_s": 0}, "etis_timing", "reverses every sign"),
        ({"ahead_s": -350}, "etis_timing", "even in sign"),
        ({"gain": -1}, "etis_heat_mismatch", "scale = -"),
        ({"gain": 0.6}, "etis_heat_mismatch", "scale = 1.[67]"),
        ({"drift": 0.001, "duration_s": 1600}, "etis_timing", "clock of 'flux'"),
    ],
    ids=str,
)
def test_what_cannot_be_mended_for_certain_is_in_the_band(changes, code, words):
    errors, stated, said = run(rig((0.7, 0.7), **changes))
    assert re.search(words, said[code][0]) and (errors < 2 * stated + 1).all()


@pytest.mark.slow
def test_the_warning_stands_and_does_not_depend_on_blocks_or_restarts(tmp_path):
    campaign, measured = zhou.CAMPAIGN + only("etis"), rig((0.7, 1.5), -25, duration_s=900)
    bench = Bench(campaign, measured)
    for name, rows in measured.items():
        bench.add(name, rows)
    assert any("shift_s = 25" in warning or "shift_s = 24.9" in warning for warning in bench.warnings())
    assert_same(derive_in_pieces(campaign, measured, tmp_path, 0), bench.finish())
