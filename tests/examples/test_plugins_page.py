"""docs/plugins.md and the example plugin, as a reader would use them."""

import runpy
import shutil

import numpy as np
import pytest

from calorbus.api import Rows
from calorbus.cli.commands.check import check
from calorbus.testing import check_processor, check_source
from tests.support.snippets import ROOT, run_pytest, write_files

EXAMPLE = runpy.run_path(str(ROOT / "examples/pressure.py"))


def test_the_sensor_fits_25_lines_and_reads_the_gauge(tmp_path, gauge_port, capsys):
    write_files("plugins.md", tmp_path)
    assert len((tmp_path / "gauge.py").read_text().splitlines()) <= 25
    campaign = tmp_path / "campaign.toml"
    campaign.write_text(campaign.read_text().replace("5751", gauge_port))
    check(campaign)
    assert "pressure_kPa=101." in capsys.readouterr().out


@pytest.mark.slow
def test_the_tests_on_the_page_and_in_the_examples_pass(tmp_path):
    write_files("plugins.md", tmp_path)
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    assert "4 passed" in run_pytest(tmp_path)


def test_the_example_gauge_conforms(gauge_port):
    streams = check_source(EXAMPLE["Gauge"], {"cell": "A1", "port": int(gauge_port)})
    assert streams["A1/gauge"]["gas_degC"].tolist() == [25.0, 25.0]


def test_an_atmosphere_more_in_a_thousandth_of_the_molar_volume_is_a_millimole():
    measured = Rows(np.arange(3) * 10**9, pressure_kPa=[np.nan, 101.325, 202.65], gas_degC=0.0)
    output = check_processor(EXAMPLE["Gas"], measured, {"volume_mL": 22.41397})
    np.testing.assert_allclose(output["gas_umol"], [np.nan, 0, 1000], rtol=1e-6)
