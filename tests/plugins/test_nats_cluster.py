"""A bench and an analysis machine, each a real run, with a three-server cluster between them."""

import contextlib
import time

import numpy as np
import pytest

from calorbus.api import RetryLater
from calorbus.bus.store import Store
from tests.support.nats_servers import administer, nats_cluster
from tests.support.processes import background, stored, wait_for

CELL = """
[live]
enabled = false
[cells.A1]
capacity_Ah = 0.7
initial_soc = 1.0
thermal = { heat_capacity_J_per_K = 50.1, resistance_K_per_W = 61.9, equilibrium_degC = 25.0 }
"""
# A cycler and a fibre on clocks of their own, in small blocks. It keeps a slow pace until the test lets it go.
PACED = """
import time
from pathlib import Path
import numpy as np
from calorbus.api import Batch, Field, Rows, Source, Stream

class Paced(Source):
    name = "paced"

    def cells(self):
        return ["A1"]

    def streams(self):
        cycler = Stream("A1", "cycler", (Field("current_A"), Field("voltage_V")))
        return [cycler, Stream("A1", "fbg", (Field("surface_degC"),))]

    def read(self):
        time.sleep(0.1)
        start = self.position or 0
        self.position = 12_000 if (Path(__file__).parent / "hurry").exists() else min(start + 4, 11_000)
        self.finished = self.position == 12_000
        s = np.arange(start, self.position)
        time_ns, phase = (1_700_000_000 + s) * 10**9, s * np.pi / 2000
        cycler = Rows(time_ns, current_A=-0.7 * np.sign(np.sin(phase)), voltage_V=3.6 + 0.5 * np.cos(phase + 0.2))
        fbg = Rows(time_ns + 300_000_000, surface_degC=27 + np.sin(s / 500))
        return [Batch("A1", cycler, "cycler"), Batch("A1", fbg, "fbg")]
"""


@pytest.mark.slow
@pytest.mark.parametrize("kills", [1, pytest.param(5, marks=pytest.mark.soak)])
def test_results_equal_a_single_hubs_although_the_leader_is_killed(tmp_path, kills):
    with nats_cluster(tmp_path) as servers, contextlib.ExitStack() as stack:
        urls = [server.url for server in servers.values()]
        (tmp_path / "paced.py").write_text(PACED)
        sources = '[sources.rig]\nplugin = "paced"\n'
        campaigns = {
            "bench": f'plugins = ["paced.py"]\n{CELL}{sources}[sinks.centre]\nplugin = "nats"\nservers = {urls}',
            "analysis": f'{CELL}[sources.centre]\nplugin = "nats"\nservers = {urls}\ncell = "A1"\n'
            'streams = ["cycler", "fbg"]',
        }
        runs = {}
        for name, text in campaigns.items():
            (tmp_path / f"{name}.toml").write_text(f'[campaign]\ndata_dir = "{name}"\n{text}')
            run = background("run", tmp_path / f"{name}.toml", "--until-done", log=tmp_path / f"{name}.log")
            runs[name] = stack.enter_context(run)

        def arrived():
            time.sleep(0.3)  # it is asked again and again
            assert all(run.poll() is None for run in runs.values()), [p.read_text() for p in tmp_path.glob("[ab]*.log")]
            return len(stored(tmp_path / "analysis", "A1", "cycler"))

        def healthy_leader():
            with contextlib.suppress(RetryLater):
                cluster = administer(urls, lambda jetstream: jetstream.stream_info("calorbus")).cluster
                return len(cluster.replicas) == 2 and all(r.current for r in cluster.replicas) and cluster.leader

        for kill in range(kills):
            wait_for(lambda before=arrived(): arrived() > before, what="rows")  # noqa: B008
            leader = servers[wait_for(healthy_leader)]
            leader.kill()
            sent = len(stored(tmp_path / "bench", "A1", "cycler"))
            if kill < kills - 1:
                wait_for(lambda sent=sent: arrived() > sent, what="rows from after the kill")
                leader.start()
        (tmp_path / "hurry").touch()
        for name, run in runs.items():
            assert run.wait(200) == 0, (tmp_path / f"{name}.log").read_text()

    with Store(tmp_path / "bench") as single, Store(tmp_path / "analysis") as split:
        names = {stream.name for stream in single.streams("A1")} - {"events"}
        assert names >= {"cycler", "fbg", "state", "heat", "heat_split", "enthalpy"}
        assert len(single.rows("A1", "cycler")) > sent and np.isfinite(single.rows("A1", "heat")["heat_W"]).any()
        for name in names:
            expected, found = single.rows("A1", name), split.rows("A1", name)
            np.testing.assert_array_equal(found.time_ns, expected.time_ns)
            assert found.columns.keys() == expected.columns.keys()
            for field, column in expected.columns.items():
                if column.dtype == object or name in ("cycler", "fbg"):
                    np.testing.assert_array_equal(found[field], column)
                else:
                    np.testing.assert_allclose(found[field], column, rtol=1e-9, atol=1e-12, err_msg=field)
        assert not any("Gap" in message for message in split.rows("A1", "events").columns.get("message", ()))
