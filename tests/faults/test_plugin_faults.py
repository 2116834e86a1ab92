"""One fault stays one fault."""

import os

import numpy as np
import pytest

from tests.faults.lab import HEAD, set_limit
from tests.support.processes import calorbus, refusal, stored

TROUBLES = ("hangs", "leaks", "malformed")
COUNTER = (
    '[sources.{name}]\nplugin = "counter"\nlimit = "limit"\ncell = "{name}"\ntrouble = "{trouble}"\n[cells.{name}]\n'
)


@pytest.mark.slow
def test_plugins_that_hang_leak_raise_or_crash_disturb_no_other_and_lose_nothing(tmp_path):
    campaign, data = tmp_path / "campaign.toml", tmp_path / "data"
    campaign.write_text(
        HEAD
        + "hang_s = 8\nnode_memory_MB = 500\n[live]\nenabled = false\n"
        + "".join(COUNTER.format(name=trouble, trouble=trouble) for trouble in TROUBLES)
        + "[cells.malformed.processors.poisoned]\n[cells.leaks.processors.poisoned]\nfatally = true\n"
    )
    set_limit(tmp_path, 400)
    assert "Processor 'poisoned' of cell" in refusal("run", campaign, "--until-done").splitlines()[-1]
    for cell in TROUBLES:
        np.testing.assert_array_equal(stored(data, cell, "running_sum")["sum_V"], np.cumsum(np.arange(400)))
    assert stored(data, "malformed", "poisoned")["copy_V"].tolist() == list(range(150))
    assert "declared as a number" in " ".join(stored(data, "malformed", "events")["message"])
    system = " ".join(stored(data, "_system", "events")["message"])
    assert "'source-hangs' stopped (no sign of life" in system
    assert "'source-leaks' stopped (it had grown" in system
    assert "unix time 150.000: ZeroDivisionError" in system
    assert "of cell leaks is stuck: it hangs or ends its process" in system

    calorbus("run", campaign, "--until-done", env=os.environ | {"MENDED": "1"})
    for cell in ("malformed", "leaks"):
        assert stored(data, cell, "poisoned")["copy_V"].tolist() == list(range(400))
    codes = stored(data, "_system", "events")["code"].tolist()
    assert {"processor_works:malformed/poisoned", "processor_works:leaks/poisoned"} <= set(codes)
