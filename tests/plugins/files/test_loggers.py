"""Logs of temperatures, raw voltages and wavelengths."""

import numpy as np
import pytest

from tests.support.files import load, refusal, utc_ns

ENLIGHT = "5\r\nCulture: {}\r\nENLIGHT Version: 1.18\r\nModule Type: Hyperion\r\nTimestamp Format: Full\r\n"
PEAKS = (
    "Timestamp\t# CH 1\t# CH 2\r\n"
    "04/03/2024 10:00:00.00000\t2\t1\t1530.000\t1540.000\t1540.500\r\n"
    "04/03/2024 10:00:01.00000\t1\t1\t1540.010\t1540.510\r\n"
    "04/03/2024 10:00:02.00000\t3\t0\t1520.000\t1530.020\t1540.020\r\n"
    "04/03/2024 10:00:03.00000\t2\t1\t1530.030\r\n"
)
SURFACE = {"field": "surface_degC", "window_nm": [1539, 1541], "reference_nm": 1540}
SURFACE |= {"reference_degC": 25, "sensitivity_pm_per_K": 10}


@pytest.mark.parametrize(("culture", "mark", "day"), [("en-US", ".", "2024-04-03"), ("pt-PT", ",", "2024-03-04")])
def test_a_lost_or_extra_peak_does_not_shift_its_neighbours(culture, mark, day, write):
    path = write(ENLIGHT.format(culture) + PEAKS.replace(".", mark))
    read = load(path, gratings=[SURFACE, {"field": "tab_nm", "window_nm": [1529, 1531], "cell": "B"}])
    assert read.rows.time_ns[0] == utc_ns(f"{day}T10:00") and "Line 10" in read.said("warning")
    np.testing.assert_allclose(read.rows["surface_degC"], [25, 26, 27])
    np.testing.assert_equal(read.of("B")["tab_nm"], [1530, np.nan, 1530.02])


def test_peaks_without_settings_keep_to_where_they_were_first_seen(write):
    np.testing.assert_equal(
        load(write(ENLIGHT.format("en-US") + PEAKS)).rows.columns,
        {
            "ch1_1_nm": [1530, np.nan, 1530.02],
            "ch1_2_nm": [1540, 1540.01, 1540.02],
            "ch2_1_nm": [1540.5, 1540.51, np.nan],
        },
    )


def test_enlight_sensors_log(write):
    path = write("Timestamp\tT\tFBG_A1\n3/14/2024 10:00:00.1\t9\t1540.010\n3/14/2024 10:00:01.1\t9\t0\n")
    np.testing.assert_equal(load(path).rows["FBG_A1_nm"], [1540.01, np.nan])
    np.testing.assert_allclose(
        load(path, gratings=[SURFACE | {"channel": "FBG_A1"}]).rows["surface_degC"], [26, np.nan]
    )
    assert 'channel = "NAME"' in refusal(path, gratings=[SURFACE])


def test_picolog(write):
    names = '"","Cell Last (C)","Cell Ave. (C)","Cell Min. (C)","Cell Max. (C)"\n'
    rows = load(write(names + '"1700000000","25.3","25.2","25.0","25.4"\n')).rows
    assert rows.time_ns.tolist() == [17 * 10**17] and rows["surface_degC"].tolist() == [25.2]


def test_one_logger_serves_several_cells(write):
    path = write("unix_time_s,101 (°F),TC (mV),Flux (uV),Oven (C)\n1700000000,77,4.096,543.21,20\n")
    flux = {"sensitivity_uV_per_W_per_m2": 54.3, "sensitivity_slope_per_K": 0.0697, "area_m2": 1}
    channels = [
        {"channel": 101, "field": "surface_degC", "cell": "A"},
        {
            "channel": "Flux",
            "field": "measured_heat_W",
            "cell": "A",
            "unit": "uV",
            "heat_flux": flux | {"temperature": 25},
        },
        {"channel": "TC", "field": "surface_degC", "cell": "B", "unit": "mV", "thermocouple": "K", "cold_junction": 0},
        {"channel": "Oven", "field": "ambient_degC", "cell": ["A", "B"]},
    ]
    read = load(path, cell=None, channels=channels)
    assert [read.rows[name][0] for name in ("surface_degC", "ambient_degC")] == [25, 20]
    assert read.rows["measured_heat_W"][0] == pytest.approx(9.972, abs=1e-3)  # the sensor's worked example
    assert read.of("B")["surface_degC"][0] == pytest.approx(100, abs=0.02)  # the ITS-90 table
    assert read.of("B")["ambient_degC"][0] == 20
    assert "'TC (mV)' is in mV" in refusal(path, channels=[channels[2] | {"unit": "V"}])
    assert "'TC (mV)' is in mV" in refusal(path, channels=[{"channel": "TC", "field": "surface_degC"}])
