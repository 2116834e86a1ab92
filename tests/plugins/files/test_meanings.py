"""A stated unit or zone counts, a value belongs to one sensor, and it keeps its own time."""

import io
import json
import pickle
from datetime import datetime, timedelta

import numpy as np
import pytest
from scipy.io import savemat

from tests.support.files import Follower, assert_same, load, refusal, utc_ns

COUNT = 30
START = datetime(2025, 7, 17, 9, 12, 5)
DEGC = [25 + n / 8 for n in range(COUNT)]
DEGF = [value * 1.8 + 32 for value in DEGC]
SECONDS = [10 * n for n in range(COUNT)]


def table(*columns, separator=","):
    """Each column is its name and its values, or one value for all rows."""
    cells = [[name, *(values if isinstance(values, list) else [values] * COUNT)] for name, values in columns]
    quoted = (
        [f'"{cell}"' if separator in str(cell) else str(cell) for cell in row] for row in zip(*cells, strict=True)
    )
    return "".join(separator.join(row) + "\n" for row in quoted)


def stamps(form="%Y-%m-%d %H:%M:%S", seconds=SECONDS):
    return [(START + timedelta(seconds=each)).strftime(form) for each in seconds]


def in_pieces(text, write, **settings):
    follower = Follower(write("", "growing.csv"), **settings)
    lines = text.splitlines(keepends=True)
    for end in sorted({1, 2, 3, 9, 26, 27, *range(COUNT, len(lines) + 1)}):
        write("".join(lines[:end]), "growing.csv")
        follower.look()
    return follower.look(until_done=True)


TIME, CYCLER = ("Time (s)", SECONDS), [("Current (A)", 1.5), ("Voltage (V)", 3.7)]


class TestUnits:
    @pytest.mark.parametrize("columns", [{}, {"surface_degC": 2}])
    @pytest.mark.parametrize(
        "name",
        ["Temp, °F (LGR S/N: 7)", "Temp (°F) probe 1", "T1 degF avg", "Temperature (deg F, TC 2)", "temp_degF_1",
         "Temperature [F] (ch 3)", "Temp ºF #2", "Fahrenheit temperature", "Temp (°F) A", "tempF"],
    )  # fmt: skip
    def test_anywhere_in_the_name(self, name, columns, write):
        assert load(write(table(TIME, (name, DEGF))), columns=columns).rows["surface_degC"] == pytest.approx(DEGC)

    def test_other_quantities_amid_a_name(self, write):
        path = write(table(TIME, ("I_mA_ch1", 1500), ("U (mV) [ch1]", 3700)))
        rows = load(path, columns={"current_A": 2, "voltage_V": 3}).rows
        assert (rows["current_A"][0], rows["voltage_V"][0]) == (1.5, 3.7)

    def test_a_letter_that_is_a_label(self, write):
        assert load(write(table(TIME, ("Cell (A) temp", DEGC)))).rows["surface_degC"].tolist() == DEGC

    def test_the_sixth_probe_is_not_in_fahrenheit(self, write):
        path = write(table(TIME, ("Temp E", 20), ("Temp F", DEGC)))
        assert load(path, columns={"surface_degC": "Temp F"}).rows["surface_degC"].tolist() == DEGC

    @pytest.mark.parametrize("name", ["", "Unit", "TempUnit", "Temperature unit", "unit_of_measurement", "Scale", "x"])
    @pytest.mark.parametrize("order", [slice(None), slice(None, None, -1)])
    def test_a_column_of_units_that_changes(self, name, order, write):
        units = ["°C"] * 10 + ["°F"] * 10 + ["K"] * 10
        values = [*DEGC[:10], *DEGF[10:20], *(value + 273.15 for value in DEGC[20:])]
        text = table(TIME, *[("Temperature", values), (name, units)][order])
        read = load(write(text))
        assert read.rows["surface_degC"] == pytest.approx(DEGC) and "converted" in read.said("warning")

    def test_a_meter_that_changes_its_range_and_then_its_function(self, write):
        text = table(
            TIME, ("Voltage", [3.7] * 10 + [900] * 10 + [55] * 10), ("Unit", ["V"] * 10 + ["mV"] * 10 + ["Ohm"] * 10)
        )
        read = load(write(text))
        np.testing.assert_array_equal(read.rows["voltage_V"], [3.7] * 10 + [0.9] * 10 + [np.nan] * 10)
        assert "'Ohm'. They are left unknown" in read.said("warning")
        assert_same(in_pieces(text, write).rows, read.rows)

    def test_a_unit_that_is_a_device(self, write):
        assert set(load(write(table(TIME, CYCLER[1], ("Unit", "A")))).rows["voltage_V"]) == {3.7}

    def test_after_each_value(self, write):
        current = ["n/a", "1.5 A", "850 mA", "12 µA", "3 V", *["0 A"] * 25]
        degrees = [f"{value}°C" for value in DEGC[:9]] + [f"{value} °F" for value in DEGF[9:]]
        read = load(write(table(TIME, ("Current", current), CYCLER[1], ("Temp", degrees))))
        np.testing.assert_array_equal(read.rows["current_A"][:5], [np.nan, 1.5, 0.85, 12e-6, np.nan])
        assert read.rows["surface_degC"] == pytest.approx(DEGC) and "'3 V'" in read.said("warning")

    def test_the_users_unit_contradicts_aloud(self, write):
        read = load(write(table(TIME, ("Voltage (V)", 3700))), columns={"voltage_V": {"unit": "mV"}})
        assert read.rows["voltage_V"][0] == 3.7 and "is not taken to be in V" in read.said()

    def test_values_that_cannot_be_in_the_unit(self, write):
        assert "looks to be in degC" in refusal(write(table(TIME, *CYCLER, ("Ambient temperature (K)", DEGC))))
        read = load(write(table(TIME, *CYCLER, ("Temperature (°C)", [1000 * value for value in DEGC]))))
        assert "surface_degC" not in read.rows and "cannot be in °C" in read.said("warning")

    @pytest.mark.parametrize("code", [0, -1, 9999])
    def test_a_lost_peak(self, code, write):
        peaks_nm = [code, code, *(1550 + n / 100 for n in range(27)), code]
        text = table(TIME, ("fbg_nm", peaks_nm), ("gap_nm", list(range(0, 3000, 100))))
        for read in (load(write(text)), in_pieces(text, write)):
            assert np.isnan(read.rows["fbg_nm"]).sum() == 3 and read.rows["gap_nm"][0] == 0


class TestZones:
    @pytest.mark.parametrize("timezone", [None, "Asia/Tokyo"])
    @pytest.mark.parametrize(
        ("name", "lead_h"),
        [("Date Time, GMT-05:00", -5), ("Timestamp (UTC)", 0), ("time_utc", 0), ("Time (UTC+5:30)", 5.5),
         ("Date/Time [GMT+0800]", 8), ("Date-Time (PDT)", -7), ("Date-Time (CET/CEST)", 2), ("TimestampUtc", 0),
         ("Time (America/New_York)", -4), ("Timestamp (+02:00)", 2), ("Zeit MESZ", 2)],
    )  # fmt: skip
    def test_in_the_name_it_wins(self, name, lead_h, timezone, write):
        read = load(write(table((name, stamps()), ("Temp (C)", DEGC))), timezone=timezone)
        assert read.rows.time_ns[0] == utc_ns("2025-07-17T09:12:05") - lead_h * 3600 * 10**9
        assert "name no zone" not in read.said()

    def test_cet_in_summer_is_the_users_zone_and_cst_may_be_any(self, write):
        def first(name, **settings):
            return load(write(table((name, stamps()), ("Temp (C)", DEGC))), **settings)

        assert first("Time (CET)", timezone="Europe/Berlin").rows.time_ns[0] == utc_ns("2025-07-17T07:12:05")
        assert first("Time (CST)", timezone="Asia/Shanghai").rows.time_ns[0] == utc_ns("2025-07-17T01:12:05")
        assert "several zones" in first("Time (CST)").said("warning")

    @pytest.mark.parametrize("encoding", ["utf-8", "native"])
    @pytest.mark.parametrize(
        ("form", "morning", "evening", "code_page"),
        [("2025/7/17 {} {}", "上午", "下午", "gbk"), ("2025/07/17 {}{}", "上午", "下午", "cp950"),
         ("2025年7月17日 {} {}", "午前", "午後", "cp932"), ("2025. 7. 17. {} {}", "오전", "오후", "cp949"),
         ("2025-07-17 {1} {0}", "上午", "下午", "gbk")],
    )  # fmt: skip
    def test_east_asian_halves_of_the_day(self, form, morning, evening, code_page, encoding, write):
        times = [(morning, "12:30:00"), (morning, "11:30:00"), (evening, "12:30:00"), (evening, "1:30:00")]
        text = "Date Time,Temp (C)\n" + "".join(f"{form.format(*time)},25\n" for time in times)
        read = load(write(text.encode(code_page if encoding == "native" else encoding)))
        assert read.rows.time_ns[0] == utc_ns("2025-07-17T00:30") and read.seconds == [0, 39600, 43200, 46800]


class TestSensors:
    @pytest.mark.parametrize(
        "name",
        ["Temperature SP (°C)", "TempSP (C)", "SV (°C)", "T_set (C)", "Cell temperature limit (°C)", "T max (°C)",
         "Aux_dT/dt_1(C)", "ΔT (K)", "Temp rise (K)", "Temperature rate (°C/min)", "Solltemperatur [°C]",
         "Temp alarm (C)", "Temp (setpoint) (C)", "Temp Cmd (C)", "Surface temp. cut-off (C)", "温度上限(℃)"],
    )  # fmt: skip
    def test_what_is_no_reading_neither_is_the_cell_nor_hides_it(self, name, write):
        assert "surface_degC" not in load(write(table(TIME, *CYCLER, (name, 45)))).rows
        rows = load(write(table(TIME, *CYCLER, (name, 45), ("Temperature (C)", DEGC)))).rows
        assert rows["surface_degC"].tolist() == DEGC and "ambient_degC" not in rows

    @pytest.mark.parametrize("name", ["Max cell temp (C)", "Temp PV (C)", "Spot temp (C)", "Separator temp (C)"])
    def test_readings_with_like_names(self, name, write):
        assert load(write(table(TIME, *CYCLER, (name, DEGC)))).rows["surface_degC"].tolist() == DEGC

    def test_a_set_current_is_not_the_current(self, write):
        assert "current_A" not in load(write(table(TIME, ("Set current (A)", 2), CYCLER[1]))).rows

    @pytest.mark.parametrize("still", [-127, -99.9, 850, 999.9, [-67, -68] * 15])
    def test_an_unplugged_input(self, still, write):
        read = load(write(table(TIME, *CYCLER, ("Temp 1 (C)", still))))
        assert "surface_degC" not in read.rows and "no sensor" in read.said("warning")
        assert (
            load(write(table(TIME, ("Temp 1 (C)", still), ("Temp 2 (C)", DEGC)))).rows["surface_degC"].tolist() == DEGC
        )

    @pytest.mark.parametrize(("base_degC", "is_in_doubt"), [(-40, False), (150, False), (-70, True)])
    def test_a_cell_at_an_extreme_temperature_is_kept(self, base_degC, is_in_doubt, write):
        read = load(write(table(TIME, *CYCLER, ("Temp (C)", [base_degC + n // 4 / 10 for n in range(COUNT)]))))
        assert read.rows["surface_degC"][0] == base_degC and ("no sensor" in read.said("warning")) == is_in_doubt

    def test_an_input_that_stays_at_the_end_of_a_mild_range_is_flagged(self, write):
        assert "no sensor" in load(write(table(TIME, *CYCLER, ("Temp (C)", -40)))).said("warning")

    @pytest.mark.parametrize(
        ("name", "labels"),
        [("Probe", ["oven"] * 15 + ["can"] * 15), ("sensor_id", [7, 9] * 15), ("Where", ["a1", "top", "air"] * 10),
         ("entity_id", ["sensor.x", "sensor.y"] * 15), ("Address", [72, 73] * 15), ("Name", [*"ABCDE"] * 6),
         ("Sensor", [1] * 15 + [2] * 15), ("Tag", ["oven", "can", "can", "can", "can"] * 6)],
    )  # fmt: skip
    def test_rows_of_several_sensors(self, name, labels, write):
        path = write(table(("Timestamp", stamps()), (name, labels), ("Temperature (C)", DEGC)))
        assert f'--select "{name}={labels[0]}"' in refusal(path)
        own = [value for value, label in zip(DEGC, labels, strict=True) if label == labels[-1]]
        assert load(path, select={name: labels[-1]}).rows["surface_degC"].tolist() == own

    @pytest.mark.parametrize(
        "column",
        [("Phase", ["Charge", "Rest"] * 15), ("Fan", ["on", "off"] * 15), ("Note", ["warm-up"] * 9 + ["test"] * 21),
         ("Step", [1, 2] * 15), ("Probe", ["OK"] * 29 + ["FAULT"]),
         ("Sensor", [511, 512, 514] * 3 + list(range(21))), ("id", list(range(COUNT)))],
    )  # fmt: skip
    def test_other_columns_of_few_values(self, column, write):
        assert len(load(write(table(TIME, *CYCLER, column))).rows) == COUNT

    def test_labels_that_show_only_by_the_values_or_the_times(self, write):
        labels, values = (["oven"] * 3 + ["can"] * 3) * 5, ([40] * 3 + [25.0, 25.1, 25.2]) * 5
        assert "--select" in refusal(write(table(TIME, ("What", labels), ("Temp (C)", values))))
        assert len(load(write(table(TIME, ("What", labels), ("Temp (C)", DEGC)))).rows) == COUNT
        for time in (("Time (s)", SECONDS[:15] * 2), ("Timestamp", stamps(seconds=SECONDS[:15] * 2))):
            assert "--select" in refusal(write(table(time, ("Name", sorted(labels)), ("Temp (C)", DEGC))))
        assert len(load(write(table(TIME, ("Name", sorted(labels)), ("Temp (C)", DEGC)))).rows) == COUNT

    @pytest.mark.parametrize("columns", [[("Max temp (C)", DEGC)], [("Temp (C)", DEGC), ("Heat flow (W)", 1)]])
    def test_a_temperature_that_might_have_been_a_limit_or_a_bath_is_read_once_it_moves(self, columns, write):
        assert in_pieces(table(TIME, *CYCLER, *columns), write).parts["A"][-1]["surface_degC"][-1] == DEGC[-1]

    def test_a_calorimeter_gives_heat_and_its_bath_is_not_the_cell(self, write):
        heat = ("Heat Flow (mW)", 250)
        rows = load(write(table(TIME, ("Temperature (°C)", 25.0002), heat))).rows
        assert list(rows.columns) == ["test_time_s", "measured_heat_W"] and rows["measured_heat_W"][0] == 0.25
        assert "surface_degC" not in load(write(table(TIME, *CYCLER, ("Temperature (°C)", 25), heat))).rows
        for columns in ([("Cell temperature (°C)", DEGC)], [*CYCLER, ("Temperature (°C)", DEGC)]):
            assert load(write(table(TIME, *columns, heat))).rows["surface_degC"].tolist() == DEGC

    @pytest.mark.parametrize("name", ["Heat flow", "Heat flow (W/g)"])
    def test_a_heat_flow_without_a_clear_unit_refuses_no_file(self, name, write):
        read = load(write(table(TIME, *CYCLER, (name, 3))))
        assert "measured_heat_W" not in read.rows and "--unit measured_heat_W=W" in read.said("warning")


class TestTimes:
    @pytest.mark.parametrize("has_clock", [False, True])
    @pytest.mark.parametrize("restarts", [False, True])
    @pytest.mark.parametrize("stray_s", [0, 40, 135, 700, 99_999])
    def test_one_stray_test_time_moves_no_other_row(self, stray_s, restarts, has_clock, write):
        def text(written):
            return table(*[("Date Time", stamps())] * has_clock, ("Test time (s)", written), ("Temp (C)", DEGC))

        written = [10 * (n - 8 * (restarts and n >= 8)) + 10 for n in range(COUNT)]
        right = load(write(text(written))).seconds
        written[25] = stray_s
        read = load(write(text(written)))
        assert right == SECONDS and [n for n in range(COUNT) if read.seconds[n] != right[n]] in (
            [[]] + [[25]] * (not has_clock)
        )
        if stray_s in (0, 700):
            assert_same(in_pieces(text(written), write).rows, read.rows)

    @pytest.mark.parametrize("runs_on", [False, True])
    def test_a_stamp_for_each_cycle_is_spread_by_test_time(self, runs_on, write):
        cycles_s = [n // 10 * (100 if runs_on else 14_400) for n in range(COUNT)]
        written = SECONDS if runs_on else SECONDS[:10] * 3
        read = load(
            write(table(("datetime", stamps(seconds=cycles_s)), ("time (s)", written), *CYCLER)), timezone="UTC"
        )
        assert read.seconds == [start + n % 10 * 10 for n, start in enumerate(cycles_s)] and not read.said("warning")

    def test_a_column_of_milliseconds(self, write):
        text = table(
            ("Date Time", stamps(seconds=[n // 4 for n in range(COUNT)])),
            ("ms", [n % 4 * 250 for n in range(COUNT)]),
            *CYCLER,
        )
        assert load(write(text)).seconds == [n / 4 for n in range(COUNT)]

    def test_coarse_stamps_are_reported_and_an_interval_spreads_them(self, write):
        path = write(table(("Date Time", stamps("%Y-%m-%d %H:%M")), *CYCLER))
        assert "interval_s" in load(path).said("warning")
        spread = load(path, interval_s=10, timezone="UTC")
        assert (
            spread.seconds == SECONDS
            and spread.rows.time_ns[0] == utc_ns("2025-07-17T09:12")
            and not spread.said("warning")
        )

    @pytest.mark.parametrize(
        ("text", "settings"),
        [(table(("Temperature (°C)", DEGC)), {}), (table(("Temp (C)", DEGC), ("RH (%)", 40)), {}),
         (table(("Temp (C)", DEGC)).replace(".", ","), {}),
         (table(("", DEGC)), {"columns": {"surface_degC": 1}})],
        ids=["one column", "two", "decimal commas", "no name"],
    )  # fmt: skip
    def test_a_log_without_time(self, text, settings, write):
        assert "interval_s" in refusal(write(text), **settings)
        for read in (load(write(text), interval_s=10, **settings), in_pieces(text, write, interval_s=10, **settings)):
            assert read.seconds == SECONDS and read.rows["surface_degC"].tolist() == DEGC

    @pytest.mark.parametrize(
        ("first", "second", "field"),
        [(TIME, ("Time (s)", [2 * s for s in SECONDS]), "test_time_s"),
         (TIME, ("Logger time (min)", list(range(COUNT))), "test_time_s"),
         (("Test_Time(s)", SECONDS), ("Aux_Time(s)", [2 * s for s in SECONDS]), "test_time_s"),
         (("time_s", SECONDS), ("time_T_s", [s + 300 for s in SECONDS]), "test_time_s"),
         (("Timestamp", stamps()), ("Timestamp.1", stamps(seconds=range(0, 60 * COUNT, 60))), "unix_time_s")],
    )  # fmt: skip
    def test_a_temperature_with_a_time_of_its_own(self, first, second, field, write):
        path = write(table(first, *CYCLER, second, ("Temperature (C)", DEGC)))
        cycler, logger = load(path), load(path, columns={field: 4})
        assert "surface_degC" not in cycler.rows and f"--column {field}=4" in cycler.said("warning")
        assert "current_A" not in logger.rows and logger.rows["surface_degC"].tolist() == DEGC
        assert logger.rows.time_ns.tolist() != cycler.rows.time_ns.tolist()

    def test_times_that_part_while_the_file_is_followed(self, write):
        text = table(TIME, *CYCLER, ("Time (s)", [2 * s for s in SECONDS]), ("Temperature (C)", DEGC))
        read = in_pieces(text, write)
        assert np.isnan(read.parts["A"][-1].columns.get("surface_degC", np.nan)).all()
        assert read.said("warning").count("a time of their own") == read.said().count("no longer read") == 1

    @pytest.mark.parametrize("second", [("Time (s)", [s + 0.2 for s in SECONDS]), ("Time 2 (s)", SECONDS[:10] * 3)])
    def test_a_second_time_that_is_the_same_or_step_time(self, second, write):
        assert "surface_degC" in load(write(table(TIME, *CYCLER, second, ("Temperature (C)", DEGC)))).rows


class TestOrdinaryInput:
    ROWS = table(TIME, *CYCLER)

    @pytest.mark.parametrize(
        "after",
        ["\nStep,Duration (s),Mean (V)\n1,120,3.65\n2,170,3.75\n", "Statistic,Value\n1,2\n300,4\n",
         ",,\nResults,,\nTime constant,Peak,Area\n12.5,3.9,77\n", "\nTime elapsed,290\nRows,30\n",
         "\nNo,Time (s),Event,Who\n1,40,5,6\n"],
    )  # fmt: skip
    def test_a_table_after_the_rows(self, after, write):
        for read in (load(write(self.ROWS + after)), in_pieces(self.ROWS + after, write)):
            assert (
                read.seconds == SECONDS and set(read.rows["voltage_V"]) == {3.7} and "left out" in read.said("warning")
            )

    @pytest.mark.parametrize(
        "remark", ["Paused, by Ana\n", "\nDoor open,cable moved,resumed\n", "\nA,B\n" + ROWS.split("\n")[0] + "\n"]
    )
    def test_the_rows_go_on_after_a_remark(self, remark, write):
        assert load(write(self.ROWS.replace("\n100,", f"\n{remark}100,"))).seconds == SECONDS

    def test_names_with_spaces(self, write):
        text = table(
            ("Running Time (s)", SECONDS), ("Clamp Load", 7), ("", ""), ("Cell Temp (C)", DEGC), separator="\t"
        )
        assert load(write(text)).rows["surface_degC"].tolist() == DEGC
        assert "no column is known as the time" in refusal(write(text.replace("Running", "Soak")))

    @pytest.mark.parametrize("stamp", ["%H:%M:%S.250 -> ", "%H:%M:%S.250 > ", "[%Y-%m-%d %H:%M:%S.250] "])
    @pytest.mark.parametrize("separator", [",", "\t", " ", "; "])
    def test_a_serial_monitors_stamps(self, stamp, separator, write):
        lines = ["Booting", f"temp{separator}rh", *(f"{value}{separator}40.0" for value in DEGC)]
        stamped = zip(stamps(stamp, [0, 0, *SECONDS]), lines, strict=True)
        read = load(write("--- log ---\n" + "".join(f"{time}{line}\r\n" for time, line in stamped)))
        assert read.seconds == SECONDS and read.rows["surface_degC"].tolist() == DEGC

    @pytest.mark.parametrize("form", ["Temp:{},Hum:40", "Internal Temp = 70 F  Temp = {} *C", "Temp={}C Hum=4%"])
    def test_named_values_after_the_stamps(self, form, write):
        text = "".join(f"{time} -> {form.format(value)}\n" for time, value in zip(stamps("%X"), DEGC, strict=True))
        assert (
            form[0] == "I"
            or load(write(text), columns={"test_time_s": 1, "surface_degC": 2}).rows["surface_degC"][0] == 25
        )
        read = load(write("09:12:00 -> Logger v2, build: 7\n" + text), columns={"surface_degC": "Temp"})
        assert read.seconds == SECONDS and read.rows["surface_degC"].tolist() == DEGC

    def test_peaks_with_named_wavelengths_and_levels(self, write):
        counts = [("# CH 1", [1] * 29 + [0]), ("# CH 2", 1)]
        peaks = [("Wavelength 1", [1531.2] * 29 + [0]), ("Wavelength 2", 1549.9), ("Level 1", -12.5)]
        rows = load(write(table(TIME, *counts, *peaks))).rows
        np.testing.assert_array_equal(rows["ch1_1_nm"], [1531.2] * 29 + [np.nan])
        assert set(rows["ch2_1_nm"]) == {1549.9}

    def test_matlab_vectors_and_matrices(self, write):
        def saved(**variables):
            savemat(file := io.BytesIO(), variables, do_compression=True)
            return write(file.getvalue(), "log.mat")

        read = load(saved(time_s=SECONDS, surface_degC=np.c_[DEGC], gain=2, note="x", ocv=[3, 4]))
        assert read.seconds == SECONDS and read.rows["surface_degC"].tolist() == DEGC and "ocv" in read.said("warning")
        matrix = saved(data=np.c_[SECONDS, DEGC])
        assert load(matrix, columns={"test_time_s": 1, "surface_degC": 2}).rows["surface_degC"].tolist() == DEGC
        assert "calorbus.analyze" in refusal(saved(B0005={"cycle": {"time": SECONDS}}))
        assert "damaged" in refusal(write(saved(time_s=np.random.default_rng(0).random(99)).read_bytes()[:300]))

    @pytest.mark.parametrize(
        "content",
        [b"\x89HDF\r\n\x1a\n" + bytes(99), b"MATLAB 7.3 MAT-file" + bytes(600), pickle.dumps({"time_s": SECONDS}),
         pickle.dumps({"time_s": SECONDS}, 0), json.dumps({"time_s": SECONDS}, indent=1), '{"time": 1, "V": 3.7}\n' * 9,
         json.dumps([{"time": n, "V": 3.7} for n in range(9000)])],
        ids=["hdf5", "mat 7.3", "pickle", "old pickle", "json", "json lines", "long json"],
    )  # fmt: skip
    def test_nested_kinds_of_file_are_pointed_to_python(self, content, write):
        assert "calorbus.analyze" in refusal(write(content))

    def test_json_above_a_table_is_a_preamble(self, write):
        assert load(write('{"rig": "A"}\n' + self.ROWS)).seconds == SECONDS
