"""calorbus installed outside its checkout. The full forms need the package index, so they run with `make soak`."""

import os
import subprocess
import sys
import venv

import pytest

from calorbus.bus.store import archive_in
from tests.support.grafana import provisioned, run_dashboard
from tests.support.influxd import Influxd
from tests.support.new_sensor import assert_on_live_page, dashboard_with, influx_table
from tests.support.processes import free_port, kill_tree, stored, wait_for
from tests.support.snippets import ROOT

CLEAN = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}


def run(*command, check=True, **options):
    done = subprocess.run(command, capture_output=True, encoding="utf-8", check=False, **{"env": CLEAN} | options)
    assert "Traceback" not in done.stderr, done.stderr
    assert (done.returncode == 0) is check, done.stdout + done.stderr
    return done


def files_in(folder):
    return {path.relative_to(folder) for path in folder.rglob("*") if path.is_file() and path.suffix != ".pyc"}


@pytest.mark.slow
def test_the_wheel_holds_every_file_and_runs_from_elsewhere(tmp_path):
    offline = ("--no-index", "--no-deps", "--no-build-isolation", "--no-compile")
    run(sys.executable, "-m", "pip", "install", *offline, "--target", tmp_path / "site", ROOT)
    assert files_in(tmp_path / "site/calorbus") == files_in(ROOT / "calorbus")
    script = "import calorbus.cli; print(calorbus.__file__); calorbus.cli.main()"
    done = run(sys.executable, "-c", script, "plugins", cwd=tmp_path, env=CLEAN | {"PYTHONPATH": "site"})
    assert str(tmp_path / "site") in done.stdout
    assert "processor heat (calorbus" in done.stdout
    assert "skipped" not in done.stderr


@pytest.fixture(scope="module", params=["wheel", "git"])
def scripts(request, tmp_path_factory):
    """The commands' folder of a new environment that holds calorbus, with no extra."""
    folder = tmp_path_factory.mktemp(request.param)
    venv.create(folder / "venv", with_pip=True)
    scripts, package = folder / "venv" / ("Scripts" if os.name == "nt" else "bin"), f"git+{ROOT.as_uri()}"
    if request.param == "wheel":
        run(sys.executable, "-m", "build", "--outdir", folder, ROOT)
        (package,) = folder.glob("*.whl")
    run(scripts / "pip", "install", package)
    return scripts


@pytest.mark.soak
def test_demo_and_analyze_run(scripts, tmp_path):
    calorbus = scripts / "calorbus"
    assert "skipped" not in run(calorbus, "plugins", cwd=tmp_path).stderr
    run(calorbus, "demo", "--out", "demo", cwd=tmp_path)
    assert (tmp_path / "demo/report.html").exists()
    for stream in ("cycler", "fbg"):
        exported = run(calorbus, "export", "demo/campaign.toml", "A1", stream, cwd=tmp_path)
        (tmp_path / f"{stream}.csv").write_text(exported.stdout)
    run(calorbus, "analyze", "cycler.csv", "fbg.csv", "--out", "again", "--capacity-ah", "0.7", cwd=tmp_path)
    assert (tmp_path / "again/report.html").exists()
    assert len(stored(tmp_path / "again/data", "cell", "entropy_profile"))


@pytest.mark.soak
def test_a_missing_extra_is_named(scripts, tmp_path):
    (tmp_path / "log.tdms").write_bytes(b"TDSm" + bytes(100))
    (tmp_path / "log.nda").write_bytes(b"NEWARE" + bytes(range(256)) * 8)
    for name, extra in (("log.tdms", "tdms"), ("log.nda", "neware")):
        assert f"'{extra}' extra" in run(scripts / "calorbus", "read", name, cwd=tmp_path, check=False).stderr
    address, channels = f"127.0.0.1:{free_port()}", '[{ channel = 101, field = "surface_degC", cell = "A1" }]'
    visa = f"TCPIP::{address.replace(':', '::')}::SOCKET"
    (tmp_path / "campaign.toml").write_text(
        f'[cells.A1]\n[sources.a]\nplugin = "modbus"\naddress = "{address}"\nchannels = {channels}\n'
        f'[sources.b]\nplugin = "scpi"\naddress = "{visa}"\nchannels = {channels}\n'
        f'[sinks.c]\nplugin = "nats"\nservers = ["nats://{address}"]'
    )
    printed = " ".join(run(scripts / "calorbus", "check", "campaign.toml", cwd=tmp_path, check=False).stdout.split())
    assert all(f"'{extra}' extra" in printed for extra in ("modbus", "visa", "nats")), printed


@pytest.mark.soak
def test_a_new_sensor_reaches_the_archive_the_live_page_and_the_dashboard(scripts, tmp_path):
    calorbus, port = scripts / "calorbus", free_port()
    run(scripts / "pip", "install", "pytest")
    for kind in ("source", "processor", "sink"):
        run(calorbus, "new-plugin", kind, f"my-{kind}", cwd=tmp_path)
        run(scripts / "pytest", f"my-{kind}", cwd=tmp_path)
        run(scripts / "pip", "install", f"./my-{kind}", cwd=tmp_path)
    tables = '[cells.A1]\n[sources.new]\nplugin = "my-source"\ncell = "A1"\n[sinks.out]\nplugin = "my-sink"\n'
    with Influxd(tmp_path / "influxd") as influxd:
        (tmp_path / "campaign.toml").write_text(f"{tables}[live]\nport = {port}{influx_table(influxd.url)}")
        assert "off      my-processor" in run(calorbus, "check", "campaign.toml", cwd=tmp_path).stdout
        process = subprocess.Popen([calorbus, "run", "campaign.toml"], cwd=tmp_path, env=CLEAN)
        try:
            wait_for(lambda: len(stored(tmp_path / "data", "A1", "new")) > 2)
            assert_on_live_page(port, "signal_V")
        finally:
            kill_tree(process)
        run(calorbus, "run", "campaign.toml", "--until-done", cwd=tmp_path)
        run(calorbus, "grafana", "export", "campaign.toml", "--out", "grafana", cwd=tmp_path)
        rows = stored(tmp_path / "data", "A1", "new")
        assert archive_in(tmp_path / "data").end_row("A1/new/") == len(rows)
        span_ns = rows.time_ns[[0, -1]].tolist()
        source, _ = provisioned(tmp_path / "grafana", {})
        results = run_dashboard(dashboard_with(tmp_path / "grafana", "signal_V"), source, span_ns, "A1")
    assert any(result.rows for result in results if "signal_V" in result.query)
    assert (tmp_path / "data/sinks/out/readings.sqlite").exists()
