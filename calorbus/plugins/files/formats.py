"""What is known of each vendor's files. A column is named by a pattern for its key: lower case, letters and digits."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from calorbus.delimited.limits import MAX_NAME_LENGTH
from calorbus.delimited.units import split_name

_NEVER = "(?!)"


@dataclass(frozen=True)
class Sections:
    """How a file of several tables is laid out, each under its own lines of names and settings."""

    row: str
    """Matches the start of a row."""
    aliases: Mapping[str, str] = field(default_factory=dict)
    """The usual names of columns that some tables call otherwise."""
    at_rest: tuple[str, str] | None = None
    """A column that marks a table of open circuit, and the column of amperes that is 0 there."""
    timed: bool = False
    """Each table's settings give its start and interval, in the lines `Date`, `Time`, `X0` and `Delta_X`."""


@dataclass(frozen=True)
class Format:
    """One vendor's dialect. All that the reader knows about a vendor stands in such an entry."""

    name: str
    title: str = ""
    """Matches the start of the text. Such a file is not ready until a line matches `header`."""
    header: str = ""
    """Matches the line before which no table begins."""
    names_line: str = _NEVER
    """Matches the line of names, where the rows below it are not enough to find it."""
    has_unit_line: bool = False
    """The line under `names_line` holds the units, whatever it looks like."""
    unit_labels: str = ""
    """The first cell of a line above the names that holds the units."""
    labels_as_units: bool = False
    """The line of units may hold a sensor's label instead."""
    sections: Sections | None = None
    sheet: str = _NEVER
    """Matches a workbook's sheets of rows. Its first group is the same for sheets that go on from each other."""
    keys: Sequence[str] = ()
    """Columns that, all together, mark a file that has no title."""
    columns: Mapping[str, Sequence[str]] = field(default_factory=dict)
    """The column of each field, best first; they are tried before the usual names. None listed: it has none."""
    units: Mapping[str, str] = field(default_factory=dict)
    """Each field's unit, where the file does not state it."""
    averaged: Sequence[str] = ()
    """Fields that are the mean of all the columns that match."""
    takes_first: bool = False
    """Of several columns that match, the first is the field."""
    numbered_probe: str = _NEVER
    """Temperatures that are only numbered. A lone spare one that does not warm with the cell is the ambient."""
    has_statistics: bool = False
    """Each channel comes as its last, mean, least and greatest value."""
    has_milliseconds: bool = False
    """A column `ms` after the wall clock holds its thousandths of a second, whatever the first rows show."""
    start: str = r"(?im)^[^\w\n]*(?:test )?start(?:ed| time| date| of test)?[\s:=,;\"]+(\d.*)"
    """Its groups are the date and time at which test time is zero."""
    day_first: bool | None = None
    """How the vendor always writes dates."""
    follows_locale: bool = False
    """Dates follow the PC's locale, so AM/PM or a decimal comma hints at their order."""
    signed: bool = False
    """The current always has its sign, whatever the state column says."""
    row_start: str = ""
    """Only lines whose start matches this are rows."""


_SI = {"test_time_s": "s", "current_A": "A", "voltage_V": "V", "surface_degC": "degC"}

BIOLOGIC = Format(
    "BioLogic",
    title=r"(EC|BT)-Lab ASCII FILE",
    header=r"(.*[\t;,])?\"?time/",
    keys=("time", "ns|mode|oxred", "ewe|ecell"),
    columns={"test_time_s": ["time"], "voltage_V": ["ecell", "ewe"]},
    takes_first=True,
    start=r"Acquisition started on\s*:\s*(\d.*)",
    day_first=False,
    signed=True,
)
ARBIN = Format(
    "Arbin",
    sheet=r"(Channel[-_]\d+(?:-\d+)?(?=_\d+$)|Channel[-_][-\d_]+)(?:_\d+)?",
    keys=("testtime", "stepindex|cycleindex", "datapoint|datetime"),
    units=_SI,
    follows_locale=True,
)
MACCOR = Format(
    "Maccor",
    keys=("rec", "test|testtime"),
    columns={"test_time_s": ["test"], "surface_degC": [r"temp\d*"]},
    units=_SI | {"test_time_s": "min", "ambient_degC": "degC"},
    start=r"(?m)(?:Date of Test:|^Started)[\s,;]+(\d[^\t,;\n]*)",
    follows_locale=True,
)
NEWARE = Format(
    "Neware",
    sheet=r"(?i)(record|记录层?|记录表|详细数据|Detail_\d+_\d+_\d+|Detail)[-_ ]*\(?\d*\)?",
    keys=("datapoint|数据序号", "totaltime|cumulativetime|总时间|累计时间"),
    columns={"surface_degC": [r"t\d+"]},
)
NEWARE_LAYERED = Format(
    "Neware, with cycle and step rows",
    title=r"(.*\n)?\W*(Cycle (Index|ID)|循环序?号).*\n\W+(Step (Index|ID)|工步序?号)",
    header=r"\W+(Data ?Point|Record ID|数据序号|记录序?号)",
    columns=NEWARE.columns,
    units={"surface_degC": "degC"},
    row_start=r'("")?[,;\t] ?("")?[,;\t]',
)
BASYTEC = Format(
    "Basytec",
    title=r"~Resultfile from Basytec",
    header=r"~.*U\[m?V\]",
    columns={"surface_degC": [r"t\d+"]},
    day_first=True,
    signed=True,
)
NOVONIX = Format("Novonix", title=r"\[Summary\]\W+Novonix", header=r"\[Data\]", follows_locale=True, signed=True)
DIGATRON = Format(
    "Digatron",
    keys=("progtime", "step"),
    labels_as_units=True,
    columns={"surface_degC": ["logtempmid", "logtemp(?!amb|chamber|env).*"]},
    units=_SI | {"ambient_degC": "degC"},
    takes_first=True,
    numbered_probe=r"logtemp\d+",
    follows_locale=True,
    signed=True,
)
PEC = Format(
    "PEC",
    title=r"\W*Request Year:",
    header=r".*Voltage.*Current|.*Current.*Voltage",
    keys=("test", "cell", "totaltime", "realtime"),
    follows_locale=True,
    signed=True,
)
GAMRY = Format(
    "Gamry",
    title=r"(EXPLAIN|VFP600)\s+TAG\t",
    header=r"\w+\tTABLE",
    names_line=r"\tPt\t",
    has_unit_line=True,
    sections=Sections(r"\t\d+\t", aliases={"Time": "T", "Vdc": "Vf", "Idc": "Im"}, at_rest=("Vm", "Im")),
    columns={"test_time_s": ["t"], "voltage_V": ["vf"], "current_A": ["im"]},
    start=r"\nDATE\tLABEL\t([^\t\n]+).*\nTIME\tLABEL\t([^\t\n]+)",
    follows_locale=True,
    signed=True,
)
BDF = Format("Battery Data Format", keys=("testtime", "cyclecount|stepcount"), signed=True)
LABVIEW = Format(
    "LabVIEW",
    title="LabVIEW Measurement",
    header=r"\*\*\*End_of_Header",
    names_line="X_Value",
    unit_labels="Y_Unit_Label",
    sections=Sections(r"[\t, ]*([-+.]?\d|NaN|-?Inf)", timed=True),
    units={"test_time_s": "s"},
    start=r"(?s)\A.*\nDate[\t,](\d{4}/\d\d/\d\d).*?\nTime[\t,]([\d:]+(?:[.,]\d{3,})?)",
)
BENCHLINK = Format("Keysight BenchLink or BenchVue", keys=("scan|scannumber", r"\d{3}.*"), follows_locale=True)
GRAPHTEC = Format(
    "Graphtec",
    title=r"(?s).{0,20}GRAPHTEC",
    header=r".*Date ?[&/] ?Time",
    names_line=r".*Date ?[&/] ?Time",
    has_unit_line=True,
    has_milliseconds=True,
    follows_locale=True,
)
POTENTIOMETRIC = Format(
    "potentiometric rig",
    keys=("time", "u", "surface(top|bottom).+"),
    # Its `Ambient` is the room, while plates hold the cell at another temperature.
    columns={"surface_degC": ["surface.*"], "ambient_degC": []},
    units=_SI,
    averaged=("surface_degC",),
)
PICOLOG = Format("PicoLog", keys=("", ".+(last|ave|min|max)"), columns={"unix_time_s": [""]}, has_statistics=True)
ENLIGHT = Format(
    "ENLIGHT",
    title=r"(?s)\d+\s*\n.{0,2000}?(Culture|ENLIGHT Version)\s*:",
    header=r"Timestamp\t",
    start=_NEVER,
)
TAM = Format(
    "TAM calorimeter",
    keys=("time", "heatflow", "timemarkers|normali[sz]edheat(flow)?"),
    units={"test_time_s": "s", "measured_heat_W": "W"},
)
NASA = Format(
    "NASA battery data", keys=("voltagemeasured", "currentmeasured", "(current|voltage)(load|charge)"), units=_SI
)
PLAIN = Format("plain table")

_FORMATS = (
    *(BIOLOGIC, MACCOR, NEWARE, NEWARE_LAYERED, ARBIN, BASYTEC, NOVONIX, DIGATRON, PEC, GAMRY, BDF),
    *(LABVIEW, BENCHLINK, GRAPHTEC, POTENTIOMETRIC, PICOLOG, ENLIGHT, TAM, NASA),
)

USUAL_NAMES: Mapping[str, Sequence[str]] = {
    "test_time_s": [
        "(total)?testtime|(total|cumulative|prog|program|run|running|elapsed)time|(time)?elapsed|(test|lauf)zeit"
        "|总时间|累计时间|测试时间|總時間",
        "rel(ative)?time|相对时间|相對時間",
        "time|t|zeit|temps|tiempo|xvalue|seconds|minutes|hours|时间|记录时间|時間",
    ],
    "unix_time_s": [
        "unix(time(stamp)?)?|epoch(time)?|posixtime",
        r"(timestamp|date(and)?time|time(?=utc|gmt))((utc|gmt)\d*)?"
        "|(dpt|real|sys|system|absolute|abs|local|utc|gmt|wall|scansweep)time"
        "|zeitstempel|utc|绝对时间|系统时间|真实时间|日期时间|絕對時間",
        "(utc|gmt)?date|date(utc|gmt)|datum|clock|timeofday|uhrzeit|日期",
    ],
    "current_A": ["(cell|battery|measured)?current|curr?|m?amps|i|icell|strom|courant|corriente|电流|電流"],
    "voltage_V": [
        "(cell|battery|terminal|measured)?(voltage|potential)|m?volts?|[uve](cell)?|ewe|spannung|tension|电压|電壓",
        "(module|pack|stack)voltage|vol",
    ],
    "surface_degC": ["(cell)?(surface|skin)(temp(erature)?|t)?|(t|temp|temperature)surf(ace)?"],
    "internal_degC": ["(internal|core)(temp(erature)?|t)?|(t|temp|temperature)(internal|core)"],
    "ambient_degC": [
        "amb(ient)?(temp(erature)?|t)?|(t|temp|temperature)amb(ient)?",
        "(chamber|oven)(temp(erature)?|t)?|(t|temp|temperature)(chamber|oven)|evtemp(erature)?",
    ],
    "measured_heat_W": ["measuredheat"],
    "positive_heat_W": ["positiveheat"],
    "negative_heat_W": ["negativeheat"],
    "state": [
        "(step|work|cell)?(state|status|mode)|md|steptype|stepname|command|(工步|工作)?(状态|模式)|工步(类型|名称)"
    ],
}
RARER_NAMES: Mapping[str, Sequence[str]] = {
    "current_A": ["currentmeas(ured)?"],
    "voltage_V": ["voltagemeas(ured)?"],
    "measured_heat_W": ["(cell|sample)?(heat(flow|rate|flowrate)|thermalpower)(signal)?|w(ä|ae)rmestrom|热流"],
}
"""Add new names here. A field that is found by one refuses no file, and yields to another source's in a campaign."""
_NO_READING = re.compile(
    r"\b(t?sp|sv|t?set|setp|setting|soll\w*|consigne|target|goal|desired|nominal|programmed|cmd|command(ed)?|demand"
    r"|lim|thresh\w*|cut ?off|alarm|trip|safety|over ?temp\w*"
    r"|rate(?<!heat rate)(?<!flow rate)|slope|ramp|grad(ient)?|dt|d t"
    r"|rise|change|diff(erence)?|deviation|err(or)?|offset|std(ev)?)\b"
    r"|set ?(point|temp|val)|limit|grenz|dtdt|δ|设定|設定|上限|下限|温升"
)
_BOUND = re.compile(r"\b(t?max(imum)?|t?min(imum)?|hi(gh)?|low?|upper|lower|ref(erence)?|test)\b")
TEMPERATURE = re.compile(r"(?!.*attempt|template|temps$).*(temp|温度|溫度).*|t\d+|tc\d+|t(cell|batt?)")
"""A name that says temperature where there is no unit to say so."""
_AROUND = "amb|chamber|oven|env|^evtemp|climat|incubat|kammer|umgebung|环境|温箱"
SURROUNDINGS = re.compile(rf"(?!.*(set|target|sp$|soll|设定|delta|dew|junction|cjc)).*({_AROUND}).*")
NOT_THE_CELL = re.compile(
    f"{_AROUND}|room|air|circuit|cpu|board|junction|cjc|cool|bath|set|target|delta|station|heatsink|heater|dew|shunt|设定"
)
OF_THE_SURFACE = re.compile("surf|skin|oberfl|表面")
OF_THE_CELL = re.compile(f"{OF_THE_SURFACE.pattern}|cell|batt|zell|电池|电芯")
_NUMBERING = "(id|index|name|no|nr|num|number)"
_SENSORS = "(sensor|probe|thermocouple|device|node|slot|dut|entity|topic|location|variable|parameter|field|传感器)"
SERIES = re.compile(rf"(test|channel|chan|chl?|cell|battery){_NUMBERING}?|{_SENSORS}{_NUMBERING}|barcode|通道号?|条码")
"""A column that says which channel, sensor, cell or test a row is of."""
SENSOR_NAMES = re.compile(_SENSORS)
"""A column that says so if it holds words or small numbers."""
MAY_BE_LABELS = re.compile(rf"{_SENSORS}|.*(id|addr(ess)?|serial|port|input|position)|tc|unit|name|label|tag|source")
"""A column that says so if its few words or numbers come back, or if time starts again with each."""
STEPS = re.compile(".*(step|cycle|loop|state|status|mode|flag|relay|heater|direction).*")
"""A column whose few values come in turn for another reason."""
WAVELENGTH = re.compile("(?!.*(shift|delta)).*(wavelength|lambda|peak|bragg|fbg|波长).*")
NOT_THE_CLOCK = re.compile("start|begin|end|onse?t|oneset|finish|creat|modif|export|calib|开始|起始|结束")
"""Dates under such a name are not when the row was measured."""


def by_title(text: str) -> Format | None:
    """The format that a text's first lines announce."""
    return next((each for each in _FORMATS if each.title and re.match(each.title, text, re.I)), None)


def by_names(names: Sequence[str]) -> Format:
    """The format that has these columns."""
    keys = [split_name(name).key for name in names]
    for each in _FORMATS:
        if each.keys and all(any(re.fullmatch(wanted, key) for key in keys) for wanted in each.keys):
            return each
    return PLAIN


def sheet_series(sheet: str) -> str | None:
    """For a vendor's sheet of rows, the name that it shares with the sheets that go on from it."""
    matches = (re.fullmatch(each.sheet, sheet) for each in _FORMATS)
    return next((found[1] for found in matches if found), None)


_TIME_KEY = re.compile("|".join(["test", *USUAL_NAMES["test_time_s"], *USUAL_NAMES["unix_time_s"]]))
_ELECTRIC_KEY = re.compile("|".join([*USUAL_NAMES["current_A"], *USUAL_NAMES["voltage_V"]]))


def names_time(name: str) -> bool:
    """Whether this is a usual name for a column of times."""
    return len(name) < 50 and not name[:1].isdigit() and bool(_TIME_KEY.fullmatch(split_name(name).key))


def names_measurement(name: str) -> bool:
    """Whether this is a usual name for a current, a voltage or a temperature."""
    key = split_name(name).key
    return bool(_ELECTRIC_KEY.fullmatch(key) or TEMPERATURE.fullmatch(key))


def _words(name: str) -> str:
    return re.sub(r"(?<=[a-z])(?=[A-Z])|[\W\d_]+", " ", name[:MAX_NAME_LENGTH]).lower()


def names_reading(name: str) -> bool:
    """False for a set point, a limit, a difference or a rate, which has the unit of a reading and is none."""
    return not _NO_READING.search(_words(name))


def may_name_setting(name: str) -> bool:
    """`T max` may be the highest of some probes or a limit, and `Test temperature` a reading or a condition."""
    return bool(_BOUND.search(_words(name)))
