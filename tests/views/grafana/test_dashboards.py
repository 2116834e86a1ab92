import json
import re
from dataclasses import replace
from functools import cache

import jsonschema
import pytest

from calorbus.api import UserError
from calorbus.runtime.campaign.campaign import Campaign
from calorbus.runtime.events import event_stream
from calorbus.runtime.supervision.preflight import preflight
from calorbus.views.grafana.dashboards import dashboards_of
from tests.support.grafana import SELECTED, cells_in, choices, exported, made_up, named_columns, run_dashboard, writing
from tests.support.influx_gateway import TOKEN, Gateway
from tests.support.influxd import Influxd
from tests.support.reference import reference
from tests.views.grafana.lab import ODD_CELL, START, lab_campaign

T0 = int(START.timestamp()) * 10**9
NEW_SENSOR = """
from calorbus.api import Field, Panel, PolledSource

class Gauge(PolledSource):
    name = "gauge"
    fields = (Field("pressure_kPa"), Field("strain_ustrain"), Field("heater_W"))

class Array(PolledSource):
    name = "array"
    fields = (Field("probe", kind="text", key=True), Field("swelling_um"), Field("force_N"))
    panels = (
        Panel("Swelling", ["swelling_um"], page="Mechanics"),
        Panel("Force by probe", ["force_N"], curves_by=["probe"], page="Mechanics"),
        Panel("Stiffness", ["force_N"], x="swelling_um", curves_by=["probe"], page="Mechanics"),
    )
"""


def lab_with_new_sensors(folder, sinks, name="lab"):
    (folder / "sensors.py").write_text(NEW_SENSOR)
    text = lab_campaign(folder, sinks, name=name).replace("[campaign]", '[campaign]\nplugins = ["sensors.py"]')
    text += "".join(f'[sources.{plugin}]\nplugin = "{plugin}"\ncell = "A1"\n' for plugin in ("gauge", "array"))
    return Campaign(folder / "campaign.toml", text)


@pytest.fixture(scope="module")
def dashboards(tmp_path_factory):
    return {found["title"]: found for found in dashboards_of(lab_with_new_sensors(tmp_path_factory.mktemp("lab"), {}))}


@cache
def validator(file, definition):
    def loosened(node):
        """The files write 'any value' as 'any object', and 'one of' kinds that all match: nothing real passes."""
        if isinstance(node, dict):
            if node.get("type") == "object" and node.get("additionalProperties") == {} and "properties" not in node:
                return {}
            overlapping = {"$ref": "#/definitions/TableAutoCellOptions"} in node.get("oneOf", ())
            return {"anyOf": node["oneOf"]} if overlapping else {key: loosened(v) for key, v in node.items()}
        return [loosened(item) for item in node] if isinstance(node, list) else node

    schema = loosened(json.loads(reference(f"grafana-schemas/{file}.jsonschema.json").read_text(encoding="utf-8")))
    return jsonschema.Draft7Validator(schema | {"$ref": f"#/definitions/{definition}"})


def test_dashboards_and_panels_follow_grafanas_schemas(dashboards):
    custom = {"timeseries": "GraphFieldConfig", "xychart": "FieldConfig", "table": "TableFieldOptions"}
    for dashboard in json.loads(json.dumps(list(dashboards.values()))):
        # A target is its data source's affair; the schema describes only that of Grafana's own annotations.
        annotations = [{k: v for k, v in found.items() if k != "target"} for found in dashboard["annotations"]["list"]]
        validator("dashboard", "Dashboard").validate(dashboard | {"annotations": {"list": annotations}})
        assert len(dashboard["uid"]) <= 40
        for panel in dashboard["panels"]:
            kind, config = panel["type"], panel["fieldConfig"]
            validator("dashboard", "Panel").validate(panel)
            validator(kind, "Options").validate(panel["options"])
            for override in [{"properties": []}, *config["overrides"]]:
                merged = json.loads(json.dumps(config["defaults"]))
                for setting in override["properties"]:
                    *parents, key = setting["id"].split(".")
                    place = merged
                    for parent in parents:
                        place = place[parent]
                    place[key] = setting["value"]
                validator("dashboard", "FieldConfig").validate(merged)
                validator(kind, custom[kind]).validate(merged["custom"])
    assert not validator("xychart", "Options").is_valid({"seriesMapping": "auto", "dims": {}})


def test_the_tests_campaign_has_every_declared_panel(tmp_path):
    campaign = lab_with_new_sensors(tmp_path, {})
    drawn = {name for name, cls in campaign.registry.classes["processor"].items() if cls.panels}
    assert not drawn - {stream.name for stream in preflight(campaign)[0]}, "switch these on in lab.py"


def test_the_pages_and_their_cells(dashboards):
    assert {"Lab overview", "Cell", "Thermodynamics", "ETIS", "Ageing", "Alarms", "System health"} <= dashboards.keys()
    assert cells_in(dashboards["Cell"]) == ["A1", ODD_CELL, "coin"]
    assert cells_in(dashboards["Mechanics"]) == ["A1"]
    assert dashboards["Thermodynamics"]["panels"][0]["title"] == "Entropy profile: fit"
    profile = next(p for p in dashboards["Thermodynamics"]["panels"] if p["title"] == "Entropy profile")
    assert profile["options"]["series"][0]["x"]["matcher"]["options"] == "soc"
    assert "cycle" in profile["transformations"][0]["options"]["fields"]


def test_curves_are_named_in_words_that_an_xy_chart_keeps_and_bounds_do_not_cover_values(dashboards):
    for panel in (panel for dashboard in dashboards.values() for panel in dashboard["panels"]):
        for override in panel["fieldConfig"]["overrides"]:
            given = {setting["id"]: setting["value"] for setting in override["properties"]}
            assert not re.search(r"[\s_]", re.sub(r"\$\{.*?\}", "", given.get("displayName", ""))), panel["title"]
            if "σ" in override["matcher"]["options"] and panel["type"] == "timeseries":
                assert (given["custom.drawStyle"], given["custom.showPoints"]) == ("line", "never")


def test_groups_and_facts_are_in_the_selectors_as_text(dashboards):
    assert choices(dashboards["Cell"], "cell") == {
        "A1 (group 45C)": "A1",
        f"{ODD_CELL} (group a : b, $c; batch 7; maker Zoë [［x]])".replace("$", "＄"): ODD_CELL,
        "coin": "coin",
    }
    assert list(choices(dashboards["Comparison"], "cells")) == [
        "All",
        "group 45C",
        "group a : b, ＄c; batch 7; maker Zoë [［x]]",
    ]


def test_a_new_sensor_gets_panels_in_its_units_and_like_sources_share_one(dashboards):
    units = {p["title"]: p["fieldConfig"]["defaults"].get("unit") for p in dashboards["Cell"]["panels"]}
    assert sorted(unit for title, unit in units.items() if "gauge" in title) == ["suffix: kPa", "suffix: µε", "watt"]
    assert [unit for title, unit in units.items() if title.startswith("Voltage")] == ["volt"]


@pytest.mark.slow
def test_no_query_shows_another_campaign_or_a_replaced_revision_that_cannot_be_deleted(tmp_path):
    (tmp_path / "token").write_text(TOKEN)
    with Influxd(tmp_path / "influxd") as server, Gateway(server, 3) as gateway:
        sinks = {"influx": f'url = "{gateway.url}"\nbucket = "lab/long"\ntoken = {{ file = "token" }}'}
        other, campaign = (lab_with_new_sensors(tmp_path, sinks, name) for name in ("other", "Zoë's $cell [[2]]"))
        streams = preflight(campaign)[0]
        streams += [event_stream(stream.cell, stream.name, stream.revision) for stream in streams]
        with writing(other, "influx") as write:
            for stream in streams:
                write(stream, made_up(stream, T0, 7))
        with writing(campaign, "influx") as write:
            for stream in streams:
                if stream.revision:
                    write(stream, made_up(stream, T0 + 10**9, 3))
                    stream = replace(stream, revision=2)
                write(stream, made_up(stream, T0, 2))
        assert {point["revision"] for point in server.query("SELECT * FROM heat", "lab_long")} == {"1", "2"}
        answered = {}
        source, dashboards = exported(campaign, "influx")
        for dashboard in dashboards.values():
            for cell in cells_in(dashboard):
                for result in run_dashboard(dashboard, source, (T0, T0 + 10**10), cell):
                    assert_only_the_newest(result)
                    if cell or dashboard["title"].startswith("Comparison"):
                        answered[result.place] = answered.get(result.place) or named_columns(result) <= {
                            name for row in result.rows for name in row
                        }
    assert len(answered) > 30 and not [place for place, is_answered in answered.items() if not is_answered]


def assert_only_the_newest(result):
    for row in result.rows:
        expected = 3 if row.get("revision") == "1" else 2  # the overview labels each revision
        labels = ("time", "cell", "revision", "replaced", "only_newest")
        values = {value for name, value in row.items() if name not in labels and "σ" not in name}
        computed = {200, 2000, 8, 12} if result.place.startswith("Comparison") else set()  # in %, mV, J and Ah
        assert values <= {expected, f"text {expected}", *SELECTED.values(), *computed}, result.place


def test_a_name_that_the_selector_would_cut_is_refused(tmp_path):
    with pytest.raises(UserError, match="Rename the cell"):
        dashboards_of(Campaign(tmp_path / "campaign.toml", lab_campaign(tmp_path, {}).replace("A1", "A : 1")))


def test_the_overview_takes_a_field_from_the_stream_that_each_cell_uses(tmp_path):
    with Influxd(tmp_path / "influxd") as server:
        (tmp_path / "pair.py").write_text(
            "from calorbus.api import Field, PolledSource\n"
            "class Probe(PolledSource):\n    name, fields = 'probe', [Field('surface_degC')]"
        )
        text = f"""
            campaign.plugins = ["pair.py"]
            cells."$A".use = {{ surface_degC = "good" }}
            cells.B = {{}}
            sources.poor = {{ plugin = "probe", cell = ["$A", "B"] }}
            sources.good = {{ plugin = "probe", cell = "$A" }}
            sinks.influx = {{ plugin = "influxdb", url = "{server.url}", bucket = "lab" }}
        """
        campaign = Campaign(tmp_path / "campaign.toml", text)
        with writing(campaign, "influx") as write:
            for stream in preflight(campaign)[0]:
                write(stream, made_up(stream, T0, {"good": 25, "poor": 99}[stream.name]))
        source, dashboards = exported(campaign, "influx")
        results = run_dashboard(dashboards["Lab overview"], source, (T0, T0 + 10**10))
    shown = {(row["cell"], row["surface_degC"]) for result in results for row in result.rows if "surface_degC" in row}
    assert shown == {("$A", 25), ("B", 99)}


def test_readings_that_the_campaign_corrects_are_said_to_be_shown_without(tmp_path):
    text = lab_campaign(tmp_path, {}, cells=["A1"]) + '[[corrections]]\ncell = "A1"\nfield = "current_A"\nscale = -1'
    overview, cell, *_ = dashboards_of(Campaign(tmp_path / "campaign.toml", text))
    for dashboard in (overview, cell):
        marked = {panel["title"]: "without corrections" in panel["title"] for panel in dashboard["panels"]}
        assert {is_marked for title, is_marked in marked.items() if title.startswith("Current")} == {True}
        assert {is_marked for title, is_marked in marked.items() if title.startswith("State of charge")} == {False}
