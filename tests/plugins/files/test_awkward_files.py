"""One file of each awkward kind, through `calorbus read`, against the values that come with it."""

import io
import json

import numpy as np
import pytest
from typer.testing import CliRunner

from calorbus.api import UserError
from calorbus.cli import load_commands
from tests.support.reference import reference

INSTEAD = {
    "temperature_has_own_time.csv": "have a time of their own in column 5",
    "sensors_share_a_column.csv": 'select = { "Sensor" = "oven" }',
    "cycle_start_taken_as_row_time.csv": 'columns.test_time_s = "time"',
    "seconds_lost_in_spreadsheet.csv": "interval_s",
    "celsius_under_kelvin_name.csv": "looks to be in degC",
}
"""The files that get the refusal or warning which is also right for them, and its words."""


def mistakes(path, expected):
    done = CliRunner().invoke(load_commands(), ["read", str(path), *expected.get("options", ())])
    if words := INSTEAD.get(path.name):
        said = str(done.exception) if isinstance(done.exception, UserError) else done.stderr
        outcome = {"refuse", "or_refuse"} if done.exception else {"or_warn"} if "Warning: " in said else set()
        return [] if outcome & expected.keys() and words in said else [said]
    if done.exception or "refuse" in expected:
        return [] if isinstance(done.exception, UserError) and "refuse" in expected else [repr(done.exception)]
    table = np.genfromtxt(io.StringIO(done.stdout), delimiter=",", names=True)
    time_s, names = table["test_time_s"], table.dtype.names
    found = {"rows": len(table), "duration_s": time_s[-1] - time_s[0]}
    fields = {("voltage", "V"): "voltage_V", ("current", "A"): "current_A"}
    for (word, unit), field in (fields | {("temperature", "degC"): expected.get("temperature_field")}).items():
        if field in names:
            found |= {f"{word}_min_{unit}": np.nanmin(table[field]), f"{word}_max_{unit}": np.nanmax(table[field])}
    if "unix_time_s" in names:
        found["first_unix_time_s"] = table["unix_time_s"][0]
    if "surface_degC" in names:
        found["first_temperature_at_test_time_s"] = time_s[np.isfinite(table["surface_degC"])][0]
    slack = {"first_unix_time_s": 0.5, "duration_s": 1e-3}  # as they are rounded
    slack["temperature_max_degC"] = 5e-4 if "°F" in path.read_bytes().decode(errors="ignore") else 1e-9
    wrong = [
        (key, found.get(key), value)
        for key, value in expected.items()
        if isinstance(value, int | float) and found.get(key) != pytest.approx(value, abs=slack.get(key, 1e-9))
    ]
    return wrong + [name for name in names if name == expected.get("no_field")]


@pytest.mark.parametrize("folder", ["awkward-files", "awkward-files/real", "more-awkward-files"])
def test_each_file_gives_its_values(folder):
    listed = json.loads(reference(f"{folder}/expected.json").read_text(encoding="utf-8"))
    found = {name: mistakes(reference(folder) / name, expected) for name, expected in listed.items()}
    assert listed and {name: wrong for name, wrong in found.items() if wrong} == {}
