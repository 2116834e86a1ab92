"""What the dashboards get from a real InfluxDB for long, gappy and finished tests."""

import time

import numpy as np
import pytest

import calorbus
from calorbus.api import Rows
from calorbus.runtime.campaign.campaign import Campaign
from calorbus.runtime.supervision.preflight import preflight
from calorbus.views.grafana.dashboards import dashboards_of
from calorbus.views.grafana.rules import flaws_of
from calorbus.views.grafana.viewer import Span
from tests.support.grafana import exported, flaws_in, run_dashboard, writing
from tests.support.influxd import Influxd
from tests.views.grafana.lab import ODD_CELL, lab_campaign

HOUR_NS = 3600 * 10**9
ENDED_NS = time.time_ns() - 60 * 24 * HOUR_NS
CYCLES = np.arange(1, 361)
METHODS = ["fit", "pair", "charge", "discharge"]


def every_cycle(**choices):
    """A row for each of 360 cycles of two hours, and each combination of these values."""
    grids = np.meshgrid(CYCLES, *(np.array(values, dtype=object) for values in choices.values()), indexing="ij")
    cycle, *others = (grid.ravel() for grid in grids)
    columns = {name: values.tolist() for name, values in zip(choices, others, strict=True)}
    return Rows(ENDED_NS - (360 - cycle) * 2 * HOUR_NS, cycle=cycle, **columns)


@pytest.fixture(scope="module")
def shown(tmp_path_factory):
    """Runs a dashboard at its own time range, for a month of cycling that ended two months ago."""
    folder = tmp_path_factory.mktemp("month")
    with Influxd(folder / "influxd") as server:
        sinks = {"influx": f'url = "{server.url}"\nbucket = "lab"'}
        campaign = Campaign(folder / "campaign.toml", lab_campaign(folder, sinks, cells=("A1", ODD_CELL)))
        streams = {stream.name: stream for stream in preflight(campaign)[0] if stream.cell == "A1"}
        drift = {
            "drift_at_ocv_J_per_mol_K": [1.0],
            "protocol": ["1C"],
            "region": ["whole profile", "low", "middle", "high"],
        }
        stored = {
            "entropy_profile": every_cycle(method=METHODS, soc=[0.5], dudt_mV_per_K=[0.1]),
            "fingerprint": every_cycle(method=METHODS, **drift),
            "cycles": every_cycle(protocol=["1C"], soh=[0.9]),
            "gitt": every_cycle(step_kind=["charge"], charge_Ah=[0.1], ohmic_V=[0.02], transport_V=[np.nan]),
            "enthalpy": every_cycle(step_kind=["charge"], soc=[0.5], enthalpy_potential_V=[3.7]),
        }
        with writing(campaign, "influx") as write:
            for name, rows in stored.items():
                unknown = {
                    f.name: "" if f.kind == "text" else 1 if f.kind == "int" else np.nan for f in streams[name].fields
                }
                write(streams[name], streams[name].conform(Rows(rows.time_ns, unknown | rows.columns)))
        source, dashboards = exported(campaign, "influx")

        def run(title, **chosen):
            span_ns = [ms * 10**6 for ms in Span.of(dashboards[title])]
            results = run_dashboard(dashboards[title], source, span_ns, "A1", **chosen)
            assert not flaws_in(results, span_ns)
            by_title = {}
            for result in results:
                by_title.setdefault(result.holder.get("title"), []).extend(result.rows)
            return by_title

        yield run


def test_a_few_cycles_from_the_first_to_the_last_and_the_one_that_is_asked_for(shown):
    cycles = {
        title: sorted({row.get("cycle") for row in rows}, key=str) for title, rows in shown("Thermodynamics").items()
    }
    assert set(cycles["Entropy profile"]) == {1, 90, 180, 270, 360}
    assert len(cycles["Entropy profile: fit"]) == 12
    assert 202 in {row["cycle"] for row in shown("Thermodynamics", also="202")["Entropy profile: fit"]}


def test_a_field_that_was_never_measured_is_not_drawn_and_the_newest_readings_are(shown):
    panels = shown("Thermodynamics")
    assert {name for row in panels["GITT: parts of the overpotential"] for name in row if name.endswith("_V")} == {
        "ohmic_V"
    }
    assert max(row["time"] for row in panels["Enthalpy potential"]) > ENDED_NS / 1e6 - 30_000


def test_drift_is_of_one_method_and_dates_get_an_axis_that_fits_them(shown):
    assert len(shown("Ageing")["Entropy drift: ${method}"]) == 4 * len(CYCLES)
    assert len(shown("Comparison")["State of health by date"]) == len(CYCLES)


def test_the_rules_notice_what_breaks_them():
    query = 'SELECT "y" FROM "fingerprint" WHERE "campaign" = \'c\' AND "cell" =~ /^${cell:regex}$/'
    chart = {
        "type": "xychart",
        "targets": [{"query": query}],
        "options": {"series": [{"x": {"matcher": {"options": "x"}}}]},
        "transformations": [{"id": "partitionByValues", "options": {"fields": ["cycle"]}}],
    }
    frame = {"x": [0] * 25, "y": [None, *range(24)], "cycle": range(25)}
    said = " ".join(flaw.text for flaw in flaws_of(chart, [[frame]], 1000))
    assert "drawn as 0" in said and "several methods" in said and "24 curves" in said
    series = {"type": "timeseries", "targets": [{"query": 'SELECT "y" FROM "heat" WHERE "campaign" = \'c\''}]}
    frame = {"Time": [0, 800, 1000], "Value": [None, 1, 1]}
    assert [len(list(flaws_of(series, [[frame]], span_ms))) for span_ms in (1000, 800)] == [1, 0]


@pytest.mark.filterwarnings("ignore::calorbus.errors.DataWarning")
def test_the_readings_of_a_finished_campaign_open_on_its_last_day(tmp_path):
    lines = [f"{1_700_000_000 + 3600 * hour},0,3.7" for hour in range(49)]
    (tmp_path / "cell.csv").write_text("\n".join(["unix_time_s,current_A,voltage_V", *lines, ""]))
    calorbus.analyze(tmp_path / "cell.csv", out=tmp_path, progress=False)
    spans = {each["title"]: Span.of(each) for each in dashboards_of(Campaign(tmp_path / "campaign.toml"))}
    assert spans["Cell"] == (1_700_086_400_000, 1_700_172_801_000)
    assert spans["Lab overview"].last_ms > 1000 * time.time() - 600_000
