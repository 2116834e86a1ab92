"""Nodes with a data folder of their own, which reach the hub by key alone."""

import os
from pathlib import Path

import numpy as np
import pytest

from tests.faults.lab import HEAD, set_limit
from tests.support.processes import background, calorbus, free_port, stored


@pytest.mark.slow
def test_a_source_and_a_worker_on_another_pc(tmp_path):
    text = HEAD + (
        f'[hub]\naddress = "tcp://127.0.0.1:{free_port()}"\nsecure = true\nremote = ["source-counter", "worker-1"]\n'
        '[live]\nenabled = false\n[cells.B]\n[sources.counter]\nplugin = "counter"\nlimit = "limit"\ncell = "B"\n'
    )
    main, other = tmp_path / "main" / "campaign.toml", tmp_path / "other" / "campaign.toml"
    for campaign in (main, other):
        campaign.parent.mkdir()
        campaign.write_text(text)
    set_limit(other.parent, 500)
    key = Path(calorbus("keys", "add", main, "bench-2").stdout.strip())
    assert os.name != "posix" or key.stat().st_mode & 0o077 == 0
    with_key = os.environ | {"CALORBUS_KEY": str(key.replace(other.with_name(key.name)))}
    with background("node", other, "source-counter", "worker-1", "--until-done", log=tmp_path / "log", env=with_key):
        calorbus("run", main, "--until-done")
    assert not (other.parent / "data" / "archive").exists()
    np.testing.assert_array_equal(stored(main.parent / "data", "B", "running_sum")["sum_V"], np.cumsum(np.arange(500)))
