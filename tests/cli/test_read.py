"""`calorbus read`, and the way through the bus and out again as the Battery Data Format."""

import os

import pytest
from typer.testing import CliRunner

from calorbus.cli import load_commands
from tests.support.processes import calorbus, refusal

LOG = "04/03/2024 10:00:00;2,5;3700;24;26\n04/03/2024 10:00:01;-1;3710;25;27\n"


def read(*arguments):
    return CliRunner().invoke(load_commands(), ["read", *map(str, arguments)], catch_exceptions=False).stdout


def test_options_are_the_sources_settings(tmp_path):
    (path := tmp_path / "log.txt").write_text(LOG)
    columns = ["unix_time_s=1", "current_A=2", "voltage_V=3", "surface_degC=4", "surface_degC=5"]
    options = [f"--column={pair}" for pair in columns] + ["--unit=voltage_V=mV", "--scale=current_A=-1"]
    assert read(path, *options, "--day-first", "--timezone=Europe/Paris", "--clock-offset-s=0.25") == (
        "unix_time_s,test_time_s,current_A,voltage_V,surface_degC\n"
        "1709542800.25,0.0,-2.5,3.7,25.0\n1709542801.25,1.0,1.0,3.71,26.0\n"
    )


def test_unix_time_only_where_it_is_known(tmp_path):
    (path := tmp_path / "log.csv").write_text("time_s,voltage_V\n5,3.7\n")
    assert read(path) == "test_time_s,voltage_V\n5.0,3.7\n"
    assert read(path, "--start=1970-01-02") == "unix_time_s,test_time_s,voltage_V\n86405.0,5.0,3.7\n"


def test_a_mistake_gets_one_line(tmp_path):
    assert refusal("read", tmp_path / "none.csv").count("\n") == 1


@pytest.mark.slow
def test_bdf_export_reads_back_as_it_went_in(tmp_path):
    rows = "unix_time_s,test_time_s,current_A,voltage_V,surface_degC\n"
    rows += "1700000000.5,2.0,-1.5,3.7,25.0\n1700000001.75,3.25,0.0,3.8,nan\n"
    (tmp_path / "log.csv").write_text(rows)
    (campaign := tmp_path / "c.toml").write_text(
        '[campaign]\nname = "c"\n[cells.A]\n[sources.cycler]\nplugin = "file"\npath = "log.csv"\ncell = "A"\n'
    )
    calorbus("run", campaign, "--until-done", env=os.environ | {"TZ": "Asia/Tokyo", "LC_ALL": "de_DE.UTF-8"})
    exported = calorbus("export", campaign, "A", "cycler", "--format", "bdf").stdout
    assert exported.startswith("Test Time / s,Voltage / V,Current / A,Surface Temperature / degC,Unix Time / s,Cycle")
    (tmp_path / "log.bdf").write_text(exported)
    assert read(tmp_path / "log.bdf") == rows
    assert "Streams that have both: cycler" in refusal("export", campaign, "A", "events", "--format", "bdf")
