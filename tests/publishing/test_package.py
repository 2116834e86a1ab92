"""A deposit, read back by the real `frictionless`, and searched for what must stay in the lab."""

import csv
import json
import shutil
import tomllib
import zipfile
from pathlib import Path
from xml.etree import ElementTree

import frictionless
import numpy as np
import pyarrow.parquet as pq
import pytest
from typer.testing import CliRunner

from calorbus.api import Rows, UserError
from calorbus.cli import load_commands
from calorbus.publishing.package import write_package
from calorbus.publishing.privacy import PublicCampaign
from calorbus.runtime.campaign.campaign import Campaign
from calorbus.runtime.events import event_stream
from tests.support import damay_cell
from tests.support.archives import append, campaign_in, finished_campaign, stream_of
from tests.support.processes import stored

LOGGED = damay_cell.logged(damay_cell.truth(((0, 600), *damay_cell.cycle(1, rest_s=1800)), 10.0))[::2]
NOTE = '=HYPERLINK("x"), then\na second line'
PRIVATE = """
[sources.arbin]
plugin = "arbin"
address = "cycler7.lab.example:9031"  # the door code is 4711
user = "mcurie"
password = { file = "/home/mcurie/arbin-password.txt" }
channels = [{ channel = 1, cell = "spare" }]

[sources.old]
plugin = "file"
path = 'D:\\Users\\mcurie\\My tests\\old.csv'
cell = "spare"

[cells.spare]

[sinks.influx]
plugin = "influxdb"
url = "http://database.lab.example:8086"
bucket = "lab"
token = { env = "MCURIE_TOKEN" }
"""


def read_csv(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


@pytest.fixture(scope="module")
def campaign(tmp_path_factory):
    folder, soc = tmp_path_factory.mktemp("mcurie"), np.linspace(0, 1, 51)
    np.savetxt(folder / "ocv.csv", np.c_[soc, damay_cell.ocv_V(soc)], delimiter=",", header="soc,ocv_V", comments="")
    cell = f"""{damay_cell.CELL}
ocv = '{folder / "ocv.csv"}'
group = "45 °C $x$"
meta = {{ batch = 7, maker = "=cmd" }}
[processors.heat]
window_s = 200
"""
    campaign = finished_campaign(folder, cell, {"cycler": LOGGED})
    for about, writer, level, message in (
        ("_system", "note", "info", NOTE),
        ("_system", "hub", "error", "The disk of mcurie is full."),
        (
            "A",
            "cycler",
            "warning",
            f"{folder / 'cycler.csv'} has a torn line, 3 mV/K/s and/or cycler7.lab.example:9031",
        ),
    ):
        code = "note" if writer == "note" else ""
        append(campaign, event_stream(about, writer), Rows([5], level=level, source=writer, message=message, code=code))
    return campaign_in(folder, campaign.source_text.text + PRIVATE)


@pytest.fixture(scope="module")
def deposit(campaign, tmp_path_factory):
    folder = tmp_path_factory.mktemp("deposit")
    write_package(campaign, folder)
    return folder


@pytest.mark.slow
def test_frictionless_validates_it_and_every_file_is_listed(deposit):
    report = frictionless.validate(deposit / "datapackage.json")
    assert report.valid, report.flatten(["type", "note"])
    listed = {resource["path"] for resource in json.loads((deposit / "datapackage.json").read_bytes())["resources"]}
    files = {path.relative_to(deposit).as_posix() for path in deposit.rglob("*") if path.is_file()}
    assert listed == files - {"datapackage.json"}
    assert len(report.tasks) == len(listed)


def test_a_zip_holds_the_same_deposit(campaign, deposit, tmp_path):
    write_package(campaign, packed := tmp_path / "deposit.zip", figures=False)
    assert list(tmp_path.iterdir()) == [packed]
    with zipfile.ZipFile(packed) as archive:
        listed = json.loads(archive.read("datapackage.json"))["resources"]
        assert all(len(archive.read(each["path"])) == each["bytes"] for each in listed)
        assert archive.read("results/A/heat.csv") == (deposit / "results/A/heat.csv").read_bytes()
    with pytest.raises(UserError, match="exists"):
        write_package(campaign, packed, figures=False)


def test_the_battery_data_format_has_the_cycle_count(tmp_path):
    rows = damay_cell.logged(damay_cell.truth(((0, 600), *damay_cell.cycle(1, rest_s=600) * 2), 60.0))
    campaign = finished_campaign(tmp_path, damay_cell.CELL, {"cycler": rows})
    exported = CliRunner().invoke(load_commands(), ["export", str(campaign.path), "A", "cycler", "--format", "bdf"])
    counts = [int(row["Cycle Count / 1"]) for row in csv.DictReader(exported.stdout.splitlines())]
    assert counts == stored(campaign.data_dir, "A", "state")["cycle"].tolist() and set(counts) == {1, 2}


def test_tables_hold_the_stored_rows_with_their_units(deposit):
    raw = read_csv(deposit / "raw/A/cycler.bdf.csv")
    assert [float(row["Voltage / V"]) for row in raw] == LOGGED["voltage_V"].tolist()
    assert pq.read_table(deposit / "raw/A/cycler.parquet")["current_A"].to_pylist() == LOGGED["current_A"].tolist()
    parquet, rows = pq.read_table(deposit / "results/A/heat.parquet"), read_csv(deposit / "results/A/heat.csv")
    np.testing.assert_array_equal(parquet["heat_W"], [float(row["heat_W"]) for row in rows])
    assert parquet.schema.field("heat_W").metadata[b"unit"] == b"W" and len(rows) == len(LOGGED)
    schema = frictionless.Package(deposit / "datapackage.json").get_resource("results.a.entropy_profile.csv").schema
    assert schema.get_field("dudt_mV_per_K").custom["unit"] == "mV/K"


def test_nothing_private_is_in_any_file(deposit, campaign):
    for path in (path for path in deposit.rglob("*") if path.is_file()):
        content = str(pq.read_table(path).to_pydict()).encode() if path.name == "events.parquet" else path.read_bytes()
        for private in ("mcurie", "lab.example", "door code", "My tests", str(campaign.path.parent.parent)):
            assert private.lower().encode() not in content.lower(), path
    public = Campaign(deposit / "campaign.toml")
    assert public.cells["A"].ocv.read_bytes() == campaign.cells["A"].ocv.read_bytes()
    assert public.cells["A"].ocv.is_relative_to(deposit)
    assert tomllib.loads(public.source_text.text)["sources"]["old"]["path"] == "old.csv"


@pytest.mark.parametrize(
    ("given", "public"),
    [
        ({"api_key": 1234, "tokens": {"a": "b"}}, {"api_key": "removed", "tokens": {"a": "removed"}}),
        ({"log": r"\\nas\lab x\a.txt", "more": ["~/a/b.csv"]}, {"log": "a.txt", "more": ["b.csv"]}),
        ({"feed": "https://me:pw@example.org/a?key=1"}, {"feed": "https://example.org/a"}),
        ({"column": "Ewe/V", "zone": "Europe/Paris", "rate": "C/3 / 45 °C"},) * 2,
    ],
)
def test_an_outside_plugins_plain_text_is_judged_by_its_look(given, public):
    assert PublicCampaign(Campaign(Path("lab.toml"), "[cells.A]")).value(given) == public


def test_groups_meta_and_notes_arrive_as_text(deposit):
    (cell,) = read_csv(deposit / "cells.csv")
    assert (cell["group"], cell["meta.batch"], cell["meta.maker"]) == ("45 °C $x$", "7", "'=cmd")
    messages = [row["message"] for row in read_csv(deposit / "events.csv")]
    assert {f"'{NOTE}", "cycler.csv has a torn line, 3 mV/K/s and/or removed.invalid"} <= set(messages)
    assert NOTE in pq.read_table(deposit / "events.parquet")["message"].to_pylist()


def test_the_methods_tell_what_was_done_and_no_more(deposit):
    text = (deposit / "methods.txt").read_text(encoding="utf-8")
    for told in ("calorbus 0.", "window of 200 s", "heat: window_s = 200", "a given table", "[1] N. Damay"):
        assert told in text
    assert not any(word in text for word in ("Zhou", "LeBel", "calorimeter", "[damay]"))


def test_figures_have_labelled_axes_and_one_cycle_makes_no_trend(deposit):
    assert {path.name for path in (deposit / "figures").iterdir()} == {"A"}
    texts = set(ElementTree.parse(deposit / "figures/A/entropy.svg").getroot().itertext())
    assert {"State of charge", "dU/dT (mV/K)", "Cycle 1"} <= texts
    assert (deposit / "figures/A/cycle.pdf").read_bytes().startswith(b"%PDF")


def test_awkward_names_get_plain_folders_of_their_own(tmp_path):
    names, rows = ["..", "ü 1", "é 1", "CON", "%x%"], Rows([1, 2], surface_degC=[np.nan, np.inf])
    campaign = campaign_in(tmp_path, "".join(f'[cells."{name}"]\n' for name in names))
    for name in names:
        append(campaign, stream_of(name, "log", rows), rows)
    write_package(campaign, tmp_path / "out", figures=False)
    assert len(list((tmp_path / "out/raw").glob("*/log.csv"))) == len(names)
    assert frictionless.validate(tmp_path / "out/datapackage.json").valid


def test_results_from_other_settings_are_named(campaign, tmp_path):
    changed, said = Campaign(campaign.path, campaign.source_text.text.replace("= 200", "= 300")), []
    write_package(changed, tmp_path / "out", figures=False, say=said.append)
    assert "other settings" in said[-1] and " heat," in said[-1] and "state" not in said[-1]
    assert "WARNING" in (tmp_path / "out/README.txt").read_text(encoding="utf-8")


def test_a_refusal_or_a_fault_leaves_nothing_behind(campaign, deposit, tmp_path):
    assert "WARNING" not in (deposit / "README.txt").read_text(encoding="utf-8")
    with pytest.raises(UserError, match="not an empty folder"):
        write_package(campaign, deposit)
    with pytest.raises(UserError, match="no data yet"):
        write_package(Campaign(tmp_path / "new.toml", "[cells.A]"), tmp_path / "out")
    copy = shutil.copytree(campaign.path.parent, tmp_path / "copy")
    next((copy / "data/archive/A/state").glob("*.parquet")).write_bytes(b"torn")
    with pytest.raises(UserError, match="damaged"):
        write_package(Campaign(copy / "campaign.toml"), tmp_path / "out", figures=False)
    assert list(tmp_path.iterdir()) == [copy]
