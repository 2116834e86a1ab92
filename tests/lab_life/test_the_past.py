"""Results follow from the stored rows and the campaign file as it is now."""

import numpy as np
import pytest

from calorbus.api import Rows, UserError
from calorbus.bus.store import Store
from calorbus.runtime.campaign.campaign import Campaign
from calorbus.runtime.campaign.corrections import time_text
from calorbus.runtime.processing.changed_sources import changed_sources
from calorbus.runtime.processing.plan import plan_cell
from calorbus.runtime.processing.provenance import derived_streams, plan_with_revisions
from calorbus.runtime.supervision.preflight import preflight
from calorbus.testing import Bench, derive
from tests.lab_life.lab import (
    CELL,
    CYCLE_ROWS,
    CYCLER,
    FEW,
    LOGGER,
    PEAKS_DEGC,
    assert_undisturbed,
    changed,
    results,
    row_in,
    shifted,
    source,
    suggested,
    warnings,
)
from tests.support.only import only
from tests.support.snippets import blocks

ROW = row_in(2, 1200)
SOURCES = source("cycler") + source("logger")
WARMER = Rows(LOGGER.time_ns, surface_degC=41 + 2 * (LOGGER["surface_degC"] - 41))
TWO_CELLS = CELL + CELL.replace("cells.A", "cells.B") + FEW + source("cycler").replace('"A"', '["A", "B"]')


def correction(**keys):
    return "\n[[corrections]]\n" + "".join(f"{key} = {value}\n" for key, value in keys.items())


def at(row):
    return time_text(LOGGER.time_ns[row])


def refusal(lab, text):
    with pytest.raises(UserError, match="nothing is recomputed") as refused:
        lab.reprocess(text)
    return str(refused.value)


def test_a_field_is_scaled_and_offset_for_a_span():
    fahrenheit = changed(LOGGER, "surface_degC", slice(ROW, None), LOGGER["surface_degC"][ROW:] * 1.8 + 32)
    mend = correction(cell='"A"', field='"surface_degC"', since=at(ROW), scale=1 / 1.8, offset=-32 / 1.8)
    assert_undisturbed(results(logger=fahrenheit, more=mend)["cycles"])


def test_a_clock_is_shifted_from_a_row_on():
    mend = correction(source='"cycler"', since_row=ROW, shift_s=3600)
    assert_undisturbed(results(shifted(CYCLER, -3600, ROW), more=mend)["cycles"])


def test_a_span_is_left_out():
    span = {"since": at(ROW), "until": at(ROW + 50), "leave_out": "true"}
    cycles = results(more=correction(cell='"A"', **span))["cycles"]
    assert cycles["protocol"][1] == "gap" and np.isnan(cycles["discharge_Ah"][1])
    cycles = results(more=correction(cell='"A"', field='"surface_degC"', **span))["cycles"]
    assert_undisturbed(cycles, heat=False)
    assert np.isfinite(cycles["discharge_heat_W"]).tolist() == [True, False, True]
    assert "heat" not in results(more=correction(source='"logger"', leave_out="true"))


def test_a_field_comes_from_another_stream_or_field_for_a_span():
    span = {"cell": '"A"', "field": '"surface_degC"', "since": at(row_in(2, -600)), "until": at(row_in(3, -600))}
    both = Rows(LOGGER.time_ns, LOGGER.columns, spare_degC=WARMER["surface_degC"])
    for measured, origin in [
        ({"logger": LOGGER, "spare": WARMER}, {"from_source": '"spare"'}),
        ({"logger": both}, {"from_field": '"spare_degC"'}),
    ]:
        cycles = derive(CELL + FEW + correction(**span, **origin), {"cycler": CYCLER, **measured})["cycles"]
        np.testing.assert_allclose(cycles["peak_degC"], 41 + (PEAKS_DEGC - 41) * [1, 2, 1], atol=0.1)


@pytest.mark.soak
def test_a_logger_that_died_before_its_span_ended_keeps_nothing_waiting(lab, monkeypatch):
    monkeypatch.setattr("calorbus.runtime.processing.patience.QUIET_S", 0.3)
    lab.write("cycler.csv", CYCLER)
    lab.write("logger.csv", LOGGER[: row_in(2, -600)])
    lab.write("new.csv", LOGGER[row_in(2, -590) :])
    mend = correction(cell='"A"', field='"surface_degC"', until=at(row_in(2, -480)), from_source='"logger"')
    with lab.running(CELL + FEW + SOURCES + source("new") + mend):
        lab.wait_for(lambda: len(lab.rows("cycles")) == 2)
    assert_undisturbed(lab.rows("cycles"), 2)


@pytest.mark.parametrize(
    ("keys", "fix"),
    [
        ({"source": '"loger"', "shift_s": 1}, r"line 2\d: corrections.1.source: .*Did you mean 'logger'"),
        ({"cell": '"A"', "field": '"surface_C"', "offset": 1}, "Did you mean 'surface_degC'"),
        ({"cell": '"a1"', "leave_out": "true"}, "there is no cell 'a1'"),
        ({"cell": '"A"', "field": '"surface_degC"', "from_cell": '"Z"'}, "no source has surface_degC for a cell 'Z'"),
        ({"cell": '"A"', "since": "2026-03-01T14:00:00", "leave_out": "true"}, "with its zone"),
        ({"cell": '"A"', "since": 5, "until": 4, "leave_out": "true"}, "since must be before until"),
        ({"cell": '"A"', "shift_s": 5}, "add source"),
        ({"source": '"logger"'}, "say what to do"),
    ],
)
def test_a_mistake_in_a_correction_is_named(lab, keys, fix):
    lab.write("cycler.csv", CYCLER[:5])
    lab.write("logger.csv", LOGGER[:5])
    with pytest.raises(UserError, match=fix):
        preflight(lab.edit(CELL + SOURCES + correction(source='"cycler"', note='"fine"') + correction(**keys)))


@pytest.mark.parametrize("how", ["cell", "channels"])
@pytest.mark.soak
def test_swapped_sensors_are_refused_with_the_correction_that_mends_them(lab, how):
    def loggers(first, second):
        if how == "channels":
            entries = (
                f'{{ channel = "T{n}", field = "surface_degC", cell = "{c}" }}' for n, c in enumerate(first + second)
            )
            return f'[sources.logger]\nplugin = "file"\npath = "both.csv"\nchannels = [{", ".join(entries)}]\n'
        return source("one", cell=first) + source("two", cell=second)

    def log(rows):
        lab.write("cycler.csv", CYCLER[:rows])
        lab.write("one.csv", LOGGER[:rows])
        lab.write("two.csv", WARMER[:rows])
        lab.write("both.csv", Rows(LOGGER.time_ns, T0=LOGGER["surface_degC"], T1=WARMER["surface_degC"])[:rows])

    log(ROW)
    lab.run(TWO_CELLS + loggers("B", "A"))
    right = TWO_CELLS + loggers("A", "B")
    early = refusal(lab, right).splitlines()[1:]
    lab.reprocess(right + suggested(early[0]) + suggested(early[1]))
    assert lab.rows("cycles")["peak_degC"][0] == pytest.approx(PEAKS_DEGC[0], abs=0.05)
    log(None)
    lab.run(right)
    for_a, for_b = refusal(lab, right).splitlines()[1:]
    lab.reprocess(right + suggested(for_a) + suggested(for_b))
    assert_undisturbed(lab.rows("cycles"))
    np.testing.assert_allclose(lab.rows("cycles", "B")["peak_degC"], 41 + 2 * (PEAKS_DEGC - 41), atol=0.1)
    assert lab.recipe("heat")["routes"]["surface_degC"]["spans"][0]["from"].startswith("B/")


@pytest.mark.soak
def test_swapped_files_are_read_again_under_new_names(lab):
    for name, rows in {"cycler.csv": CYCLER, "a.csv": LOGGER, "b.csv": WARMER}.items():
        lab.write(name, rows)
    lab.run(TWO_CELLS + source("one", "b.csv", "A") + source("two", "a.csv", "B"))
    assert "a new name" in refusal(lab, TWO_CELLS + source("one", "a.csv", "A") + source("two", "b.csv", "B"))
    lab.run(TWO_CELLS + source("a", cell="A") + source("b", cell="B"))
    assert_undisturbed(lab.rows("cycles"))


@pytest.mark.slow
def test_a_corrected_sign_and_clock_offset_are_refused_until_the_stored_rows_have_their_correction(lab):
    def log(rows):
        lab.write("cycler.csv", changed(CYCLER, "current_A", slice(None), -CYCLER["current_A"])[:rows])
        lab.write("logger.csv", shifted(LOGGER, 90)[:rows])

    log(ROW)
    lab.run(CELL + FEW + SOURCES)
    right = (
        CELL
        + FEW
        + source("cycler", more="columns.current_A.scale = -1")
        + source("logger", more="clock_offset_s = -90")
    )
    log(None)
    lab.run(right)
    sign, clock = refusal(lab, right).splitlines()[1:]
    assert "source 'cycler'" in sign and "source 'logger'" in clock
    with Store(lab.data) as store:
        assert not changed_sources(lab.edit(right + suggested(sign, 1) + suggested(clock, 1)), store)
    lab.reprocess(right + suggested(sign) + suggested(clock))
    assert_undisturbed(lab.rows("cycles"))
    assert len(lab.rows("heat")) == len(LOGGER)
    assert lab.recipe("state")["corrections"] == {
        "A/cycler/": [{"source": "cycler", "field": "current_A", "until_row": ROW, "scale": -1}]
    }
    assert lab.rows("cycler")["current_A"][row_in(1, 60)] > 0  # as it was stored


@pytest.mark.parametrize("first_row", [ROW, 0], ids=["new rows only", "file whole"])
@pytest.mark.soak
def test_a_replaced_or_renamed_source_continues_its_fields(lab, first_row):
    lab.write("cycler.csv", CYCLER[:ROW])
    lab.write("logger.csv", LOGGER[:ROW])
    lab.run(CELL + FEW + SOURCES)
    lab.write("cycler2.csv", CYCLER[first_row:])
    lab.write("logger2.csv", LOGGER[first_row:])
    lab.run(CELL + FEW + source("cycler2") + source("logger2"))
    assert_undisturbed(lab.rows("cycles"))
    np.testing.assert_array_equal(lab.rows("heat").time_ns, LOGGER.time_ns)


@pytest.mark.slow
def test_a_removed_logger_keeps_its_results_and_a_removed_cell_gets_its_last_cycle(lab):
    lab.write("cycler.csv", CYCLER)
    lab.write("logger.csv", LOGGER[: row_in(2, -600)])
    with lab.running(CELL + FEW + SOURCES):
        lab.wait_for(lambda: len(lab.rows("state")) == len(CYCLER) and len(lab.rows("heat")))
    with lab.running(CELL + FEW + source("cycler")):
        lab.wait_for(lambda: len(lab.rows("cycles")) == 2)
    assert "no longer measured by 'logger'" in warnings(lab.rows("events", "_system"))["source_retired"][0]
    assert_undisturbed(lab.rows("cycles")[:1], 1)

    lab.run(CELL.replace("cells.A", "cells.B") + FEW + source("cycler", cell="B"))
    assert_undisturbed(lab.rows("cycles"), heat=False)
    assert set(lab.revisions().values()) == {1}
    assert not len(lab.rows("cycler", "B"))  # a new cell on the channel gets only new rows
    assert not list((lab.data / "removed-cells").iterdir())


@pytest.mark.parametrize("order", [(0, 2, 1, 3), (1, 0, 2, 3), (0, 3, 2, 1), (3, 2, 1, 0), (0, 2, 3, 1)])
def test_late_rows_take_their_place(order):
    parts = np.array_split(np.arange(len(CYCLER)), 4)
    late = CYCLER[np.concatenate([parts[number] for number in order])]
    np.testing.assert_array_equal(derive(CELL + only(), {"cycler": late})["state"].time_ns, CYCLER.time_ns)


@pytest.mark.parametrize(
    "rows",
    [
        np.r_[:500, 1500:2000, 450:1550, 2000:2814],
        np.r_[:900, 600:2814],
        np.r_[:900, :2814],
        np.r_[:900, 1000:1005, 900:1000, 1005:2814],
    ],
)
def test_rows_that_come_twice_or_overlap_are_used_once(rows):
    overlapping = CYCLER[rows]
    np.testing.assert_array_equal(derive(CELL + only(), {"cycler": overlapping})["state"].time_ns, CYCLER.time_ns)


@pytest.mark.soak
def test_a_late_file_in_a_run_takes_its_place(lab):
    lab.write("logger.csv", LOGGER)
    lab.write("files/1.csv", CYCLER[: row_in(2, 0)])
    lab.write("files/3.csv", CYCLER[row_in(3, 0) :])
    campaign = CELL + FEW + source("cycler", "files") + source("logger")
    lab.run(campaign)
    lab.write("files/2.csv", CYCLER[row_in(2, 0) :][:CYCLE_ROWS])
    lab.run(campaign)
    assert_undisturbed(lab.rows("cycles"))


@pytest.mark.parametrize("back_s", [3600, 1000])
@pytest.mark.soak
def test_rows_after_a_clock_was_set_back_are_a_gap_until_reprocess(lab, back_s):
    lab.write("logger.csv", LOGGER)
    lab.write("files/1.csv", CYCLER[:ROW])
    campaign = CELL + FEW + source("cycler", "files") + source("logger")
    lab.run(campaign)
    lab.write("files/2.csv", shifted(CYCLER, -back_s)[ROW:])
    lab.run(campaign)
    assert len(lab.rows("cycler")) == len(CYCLER) and lab.rows("cycles")["protocol"][1] == "gap"
    lab.reprocess(campaign)
    assert_undisturbed(lab.rows("cycles"))
    assert f"since_row = {ROW}" in warnings(lab.rows("events"))["clock_set_back"][0]


def test_a_pause_is_a_gap_under_load_and_bridged_in_a_rest():
    assert results(shifted(CYCLER, 7200, ROW))["cycles"]["protocol"][1] == "gap"
    in_rest = np.r_[: row_in(2, 4200), row_in(2, 4800) : len(CYCLER)]
    assert_undisturbed(results(CYCLER[in_rest])["cycles"])


@pytest.mark.parametrize(
    ("since_s", "until_s", "protocols"),
    [
        (1200, 1400, "www"),  # the current is the same on both sides
        (3400, 3600, "wgw"),  # the end of the discharge
        (5250, 5450, "wgw"),  # the start of the charge
        (4500, 4500 + 5328, "wg"),  # a whole charge, from rest to rest
    ],
)
def test_a_cycle_is_not_whole_if_missing_rows_may_have_changed_it(since_s, until_s, protocols):
    rows = CYCLER[np.r_[: row_in(2, since_s), row_in(2, until_s) : len(CYCLER)]]
    cycles = derive(CELL + only("cycles"), {"cycler": rows})["cycles"]
    assert "".join("g" if protocol == "gap" else "w" for protocol in cycles["protocol"]) == protocols


@pytest.mark.soak
def test_earlier_results_stay_while_a_new_logger_has_no_rows(lab):
    lab.write("cycler.csv", CYCLER)
    lab.write("logger.csv", LOGGER)
    lab.run(CELL + FEW + SOURCES)
    script = '[sources.script]\nplugin = "client"\ncell = "A"\nfields = ["surface_degC"]\n'
    lab.reprocess(CELL + FEW + source("cycler") + script)
    assert_undisturbed(lab.rows("cycles"))


@pytest.mark.parametrize(
    ("edit", "revised", "kept"),
    [
        ("mass_g = 34\n", {"quality"}, {"state", "thermal_model", "heat", "entropy_profile", "cycles"}),
        ("area_m2 = 0.004\nmax_wait_s = 60\n", set(), None),
        ("active_mass_g = 5\n", {"cycles"}, {"state", "heat", "heat_split", "entropy_profile"}),
        ("thermal.equilibrium_degC = 41\n", {"heat", "cycles"}, {"state", "gitt", "ocv_curve"}),
        ("max_gap_s = 100\n", {"state", "heat"}, set()),
        (correction(source='"logger"', shift_s=5), {"heat", "cycles"}, {"state", "gitt", "ocv_curve"}),
        (correction(source='"logger"', note='"as it should be"'), set(), None),
    ],
)
def test_a_change_recomputes_only_the_streams_that_read_it(tmp_path, edit, revised, kept):
    cell = "[cells.A]\ncapacity_Ah = 0.7\n"
    stored = list(Bench(cell, {"cycler": CYCLER, "logger": LOGGER}).streams.values())
    campaign = Campaign(tmp_path / "campaign.toml", cell + edit + SOURCES)
    _, streams = plan_with_revisions(campaign, "A", stored)
    new = {name for name, stream in streams.items() if stream.revision > 1}
    assert revised <= new and not new & (streams.keys() if kept is None else kept)


def test_a_recipe_without_corrections_has_only_the_keys_of_the_first_release(tmp_path):
    stored = list(Bench(CELL, {"cycler": CYCLER, "logger": LOGGER}).plan.measured.values())
    campaign = Campaign(tmp_path / "campaign.toml", CELL + SOURCES)
    streams = derived_streams(campaign, plan_cell(campaign, "A", stored), stored)
    assert {key for stream in streams.values() for key in stream.provenance["recipe"]} == {
        *("version", "inputs", "settings", "cell")
    }


def test_the_examples_of_the_operations_page_are_valid(tmp_path):
    examples = [block for block in blocks("operations.md", "toml") if "[[corrections]]" in block]
    campaign = Campaign(tmp_path / "campaign.toml", "[cells.A1]\n[cells.A2]\n" + "\n".join(examples))
    shown = {key for each in campaign.file.corrections for key in each.model_fields_set}
    assert shown >= {"from_cell", "from_source", "shift_s", "scale", "offset", "leave_out", "trust"}
