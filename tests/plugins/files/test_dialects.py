"""One small test, saved in many ways."""

import gzip
import re
import zipfile

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from nptdms import ChannelObject, TdmsWriter

from tests.support.files import assert_same, load, refusal, utc_ns

CLEAN = "test_time_s,current_A,voltage_V,surface_degC\n0,0,3.7,25\n1.5,-1.25,3.625,30\n1200,2.5,3.75,35\n"
NAMES, BODY = CLEAN.split("\n", 1)
EXPECTED = {
    "test_time_s": [0, 1.5, 1200],
    "current_A": [0, -1.25, 2.5],
    "voltage_V": [3.7, 3.625, 3.75],
    "surface_degC": [25, 30, 35],
}
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
SPELT = f"Time (s),Current (A),Voltage (V),Temperature (°C)\n{BODY}"
SAME = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": SPELT.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 without a mark": SPELT.encode("utf-16-be"),
    "cp1252": SPELT.encode("cp1252"),
    "GBK": SPELT.replace("°C", "℃").encode("gbk"),
    "Shift JIS": SPELT.replace("°C", "℃").encode("cp932"),
    "gzip": gzip.compress(CLEAN.encode()),
    "gzip in two members": gzip.compress(CLEAN[:50].encode()) + gzip.compress(CLEAN[50:].encode()),
    "decimal commas": GERMAN,
    "quoted decimal commas": re.sub(r"[^;\n]+", r'"\g<0>"', GERMAN).replace(";", ","),
    "thousands points": GERMAN.replace("1200", "1.200"),
    "thousands commas": CLEAN.replace("1200", '"1,200"'),
    "spaces": CLEAN.replace(",", "    "),
    "spaces after commas": CLEAN.replace(",", ", "),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "doubled carriage returns": CLEAN.replace("\n", "\r\r\n"),
    "no final line break": CLEAN.strip(),
    "empty rows": CLEAN.replace("\n", "\n\n,,,\n"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "titles": f"sep=,\nCell 12, 2024-01-31\nMass,4.5,0.1\n\n{CLEAN}",
    "comments": f"# {NAMES}\n# 9,9,9,9\n{BODY}",
    "capitals": CLEAN.upper(),
    "unit line": f"Time,Current,Voltage,Temp\ns,A,V,°C\n{BODY}",
    "names again": CLEAN.replace("1200", f"{NAMES}\n1200"),
    "zeros from a power cut": CLEAN.replace("1200", "\0" * 9 + "1200"),
    "typographic minus": CLEAN.replace("-", "−"),
    "German names": f"Zeit [s];Strom [A];Spannung [V];Temperatur [°C]\n{GERMAN.split(chr(10), 1)[1]}",
    "small units": "t/ms,I/µA,U/mV,T/K\n0,0,3700,298.15\n1500,-1250000,3625,303.15\n1200000,2500000,3750,308.15\n",
    "minutes and °F": "time_min,current_mA,voltage_V,Temp (°F)\n0,0,3.7,77\n0.025,-1250,3.625,86\n20,2500,3.75,95\n",
    "units in cells": "Time,Current,Voltage,Temp\n0 s,0 mA,3.7 V,25 °C\n1.5 s,-1250 mA,3.625 V,30 °C\n1200 s,2500 mA,3.75 V,35 °C\n",  # noqa: E501
    "unsigned": f"StepTime,Mode,{NAMES}\n0,Rest,0,0,3.7,25\n0,CC_DChg,1.5,1.25,3.625,30\n0,Charge,1200,2.5,3.75,35\n",
}


def values(read):
    return {name: column.tolist() for name, column in read.rows.columns.items()}


@pytest.mark.parametrize("form", SAME)
def test_gives_the_clean_files_rows(form, write):
    read = load(write(SAME[form]))
    assert values(read) == EXPECTED and read.seconds == EXPECTED["test_time_s"]


def test_mapping_by_number_name_mean_unit_and_scale(write):
    assert values(load(write(BODY), columns={name: at for at, name in enumerate(EXPECTED, 1)})) == EXPECTED
    path = write("n,shunt,cell,a,b\n0,0,3700,24,26\n1.5,2.5,3625,29,31\n1200,-5,3750,35,35\n")
    columns = {"current_A": {"column": "shunt", "scale": -0.5}, "voltage_V": {"column": "CELL", "unit": "mV"}}
    assert values(load(path, columns={"test_time_s": "n", "surface_degC": ["a", "b"], **columns})) == EXPECTED


def test_own_names_pass_through_and_others_do_not(write):
    read = load(write("unix_time_s,pressure_kPa,tab_degC,cycle,Notes\n5,101.3,20,1,x\n"))
    assert values(read) == {"pressure_kPa": [101.3], "tab_degC": [20]} and "not read: 'cycle', 'Notes'" in read.said()
    assert values(load(write("Unix Time S,PRESSURE_KPA,Tab DegC\n5,101.3,20\n"))) == values(read)


def test_a_state_that_is_not_known_is_pointed_out(write):
    assert "'Drain' is not known" in load(write(SAME["unsigned"].replace("CC_DChg", "Drain"))).said("warning")
    assert "is not known" not in load(write(SAME["unsigned"])).said()


def test_a_short_last_number_is_whole_where_final_zeros_are_dropped(write):
    assert load(write("time_s,voltage_V\n0,3.65\n1,3.75\n2,3.85\n3,3.95\n4,4")).rows["voltage_V"][-1] == 4


@pytest.mark.parametrize(
    ("names", "fields"),
    [
        ("Aux (°C),Cycle C,Charge (C)", ["surface_degC"]),
        ("Current (C),Cycle C,Capacitance (F)", []),
        ("T1 (°C),T2 (°C),Step", []),
        ("Chamber Temp (°C),Board Temp (°C),Step", ["ambient_degC"]),
        ("Temperature (°C),Ambient (°C),Step", ["ambient_degC", "surface_degC"]),
    ],
)
def test_a_temperature_gets_a_measured_name_only_where_it_is_clear(names, fields, write):
    assert list(load(write(f"unix_time_s,voltage_V,{names}\n5,3.7,25,24,1\n")).rows.columns) == ["voltage_V", *fields]


def test_a_field_can_be_left_out(write):
    assert "surface_degC" not in load(write(SPELT), columns={"surface_degC": False}).rows


@pytest.mark.parametrize(
    ("content", "settings", "told"),
    [
        (CLEAN.replace("current_A", "Current"), {}, ["'Current'", "ambiguous", 'columns.current_A = { unit = "A" }']),
        (CLEAN.replace("test_time_s", "Time"), {}, ["'Time'", "ambiguous", "columns.test_time_s"]),
        ("time_s,Temp\n0,77\n", {}, ["'Temp'", "degC, degF or K"]),
        ("time_s,Temp (°C)\n0,298\n", {}, ['unit = "K"']),
        ("time_s,Voltage (V)\n0,3700\n", {}, ['unit = "mV"']),
        ("time_s,Voltage (mV)\n0,3.7\n", {}, ['unit = "V"']),
        ("unix_time_s,voltage_V\n1700000000000,3.7\n", {}, ['unit = "ms"']),
        ("time_s,Current (A),Pot\n0,1,3.7\n", {}, ["no column is known as the voltage", "Pot"]),
        ("time_s,Voltage (V),Voltage (V)\n0,1,3.7\n", {}, ["could be any of", "columns.voltage_V"]),
        (CLEAN, {"columns": {"ambient_degC": "surfac_degC"}}, ["no column 'surfac_degC'", "mean 'surface_degC'"]),
        (BODY, {}, ["no column is known as the time", "give their numbers"]),
        (GERMAN.replace(";", ","), {}, ["line 2", "decimal commas"]),
        ('time_s,voltage_mV\n0,"3,700"\n', {}, ["'3,700'", 'decimal = "."']),
        (f"{CLEAN}test_time_s,voltage_V,current_A,surface_degC\n1300,3,1,25\n", {}, ["line 5", "Split the file"]),
        ("time_s,voltage_V\n3,1\n2,2\n1,3\n0,4\n", {}, ["oldest first"]),
        (NAMES + "\n", {}, ["no rows"]),
        ("", {}, ["no rows"]),
        (bytes(range(256)) * 9, {}, ["binary", "export it as text"]),
        (b"\0\1\0\0Standard Jet DB\0" + bytes(range(30)) * 9, {}, ["Arbin", "export it"]),
        (b"PK\3\4" + bytes(99), {}, ["unfinished or damaged"]),
        (b"PAR1" + bytes(99), {}, ["unfinished or damaged"]),
        (b"\x1f\x8b" + bytes(range(99)), {}, ["damaged gzip"]),
    ],
    ids=lambda given: given[-1] if isinstance(given, list) else "",
)
def test_one_message_names_the_cause_and_the_mend(content, settings, told, write):
    message = refusal(path := write(content), **settings)
    assert [part for part in (str(path), *told) if part not in message] == []


def test_a_missing_file(tmp_path):
    assert refusal(tmp_path / "none.csv") == f"{tmp_path / 'none.csv'}: there is no such file. Check the path."


def test_bad_cells_are_unknown_and_reported(write):
    read = load(write(CLEAN.replace("-1.25", "#DIV/0!").replace(",35", ",9.9E+37").replace("3.75", "N/A")))
    np.testing.assert_equal(
        values(read),
        EXPECTED | {"current_A": [0, np.nan, 2.5], "voltage_V": [3.7, 3.625, np.nan], "surface_degC": [25, 30, np.nan]},
    )
    assert "Line 3: '#DIV/0!' under 'current_A'" in read.said("warning") and "Line 4: surface" in read.said("warning")


@pytest.mark.parametrize("damage", ["600,2.5,3.\n", "600,2.5,3.7,2900,2.5,3.7,25\n", "Total,1,2,3\n"])
def test_cut_joined_and_foreign_rows_are_left_out(damage, write):
    read = load(write(CLEAN.replace("1200", f"{damage}1200")))
    assert values(read) == EXPECTED and "Line 4" in read.said("warning")


def test_a_cut_gzip_file_gives_no_cut_number(write):
    text = "time_s,voltage_V\n" + "".join(f"{n},{3 + n / 9973}\n" for n in range(3000))
    read = load(write(gzip.compress(text.encode())[:9000]))
    assert read.rows["voltage_V"].tolist() == [3 + n / 9973 for n in range(len(read.rows))]
    assert len(read.rows) > 100 and "cut short" in read.said("warning")


def test_parquet_timestamps_keep_their_zone(tmp_path):
    times = pa.array([10**18, 10**18 + 1], pa.timestamp("ns", "Asia/Tokyo"))
    pq.write_table(pa.table({"timestamp": times, "voltage_V": [3.5, None]}), tmp_path / "log")
    rows = load(tmp_path / "log", timezone="Europe/Paris").rows
    np.testing.assert_equal((rows.time_ns, rows["voltage_V"]), ([10**18, 10**18 + 1], [3.5, np.nan]))


def test_tdms_waveforms(tmp_path):
    timing = {"wf_increment": 0.5, "wf_start_time": np.datetime64("2024-03-04T10:00:00")}
    with TdmsWriter(tmp_path / "log.tdms") as file:
        for values_mV in ([3700.0, 3600.0], [3500.0]):
            channel = ChannelObject("rig", "Voltage", np.array(values_mV), {"unit_string": "mV", **timing})
            file.write_segment([channel])
    read = load(tmp_path / "log.tdms", timezone="Asia/Tokyo")
    assert values(read) == {"test_time_s": [0, 0.5, 1], "voltage_V": [3.7, 3.6, 3.5]}
    assert read.rows.time_ns[0] == utc_ns("2024-03-04T10:00:00")


def workbook(path, sheets):
    def row(line):
        cells = (f'<c t="str"><v>{c}</v></c>' if c[0].isalpha() else f"<c><v>{c}</v></c>" for c in line.split(","))
        return f"<row>{''.join(cells)}</row>"

    listed = "".join(f'<sheet name="{name}" sheetId="{n}" r:id="r{n}"/>' for n, name in enumerate(sheets, 1))
    kind = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"
    link = '<Relationship Id="r{}" Type="' + kind + '/{}" Target="{}"/>'
    links = "".join(link.format(n, "worksheet", f"worksheets/{n}.xml") for n in range(1, len(sheets) + 1))
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr(
            "_rels/.rels", f"<Relationships>{link.format(0, 'officeDocument', 'xl/workbook.xml')}</Relationships>"
        )
        archive.writestr("xl/workbook.xml", f'<workbook xmlns:r="{kind}"><sheets>{listed}</sheets></workbook>')
        archive.writestr("xl/_rels/workbook.xml.rels", f"<Relationships>{links}</Relationships>")
        for n, text in enumerate(sheets.values(), 1):
            rows = "".join(map(row, text.splitlines()))
            archive.writestr(f"xl/worksheets/{n}.xml", f"<worksheet><sheetData>{rows}</sheetData></worksheet>")
    return path


def test_workbook_sheets_go_on_from_each_other_but_channels_do_not(tmp_path, write):
    first, rest = CLEAN.split("1200")
    sheets = {"Info": "Report,x", "Channel_6_1": first, "Channel_6_2": f"{NAMES}\n1200{rest}"}
    assert_same(load(workbook(tmp_path / "one.xlsx", sheets)).rows, load(write(CLEAN)).rows)
    two = workbook(tmp_path / "two.xlsx", sheets | {"Channel_7_1": first})
    assert "Channel_7_1" in refusal(two) and "sheet = " in refusal(two)
    assert values(load(two, sheet="Channel_6_1")) == EXPECTED
