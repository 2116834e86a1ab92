"""InfluxQL that 1.x, 2.x and 3 all understand, with Grafana's macros."""

import re
from collections.abc import Iterable, Sequence

from calorbus.api import Stream, UserError
from calorbus.runtime.events import ALARMS, EVENTS, SYSTEM
from calorbus.sinks.influxdb.for_dashboards import NEWEST, NOTE, NOTE_HTML, any_of
from calorbus.sinks.influxdb.lines import REVISIONS
from calorbus.sinks.influxdb.server import quoted

CHOSEN_CELL = '"cell" =~ /^${cell:regex}$/'
SYSTEM_CELL = f"\"cell\" = '{SYSTEM}'"
CHOSEN_METHOD = "\"method\" = '${method}'"
INTERVAL, EACH_MINUTE = "time($__interval)", "time(1m)"
CHOSEN_CELLS = '"cell" =~ /^${cells:raw}$/'
IS_NOTE, IS_NO_NOTE = f"\"code\" = '{NOTE}'", f"\"source\" != '{NOTE}'"  # older events have no code to compare
ABOUT_CHOSEN_CELL = f"({CHOSEN_CELL} OR ({SYSTEM_CELL} AND \"source\" = '{NOTE}'))"
"""For events. A note on the whole campaign is about every cell."""
_MOST_LISTED, _MOST_NOTES = 200, 1000
_VARIABLE = re.compile(r"\$|\[\[")


def replaced_variable(stream_name: str) -> str:
    """The hidden variable that holds the chosen cell's replaced revisions of a stream, as `0|1|2`."""
    return "replaced_" + stream_name.replace("-", "__")


def is_current(stream_name: str) -> str:
    """Leaves out the chosen cell's replaced revisions of a stream."""
    return f'"revision" !~ /^(${{{replaced_variable(stream_name)}:raw}})$/'


def newest_variable(stream_name: str) -> str:
    """The hidden variable that holds the sink's conditions for every cell's newest revision of a stream."""
    return "newest_" + stream_name.replace("-", "__")


def only_newest(stream_name: str) -> str:
    """Leaves out the replaced revisions of all cells. The variable is empty, or starts with AND."""
    return f"\"revision\" != '' ${{{newest_variable(stream_name)}:raw}}"


def cycle_variable(end: str, stream_name: str) -> str:
    """The hidden variable that holds the `first` or the `last` cycle of the chosen cell's stream."""
    return f"{end}_cycle_" + stream_name.replace("-", "__")


def some_cycles(stream_name: str, count: int) -> str:
    """At most `count` cycles, evenly spread from the stream's first to its last, and the one that the reader adds."""
    # The 0 in front of each variable makes a number of one that is empty.
    first, last = (f"0${{{cycle_variable(end, stream_name)}}}" for end in ("first", "last"))
    spread = f'(("cycle" - {first} + 1) * {count - 1}) % ({last} - {first} + 1) < {count - 1}'
    return f'({spread} OR "cycle" = {first} OR "cycle" = 0${{also}})'


def equals(tag: str, text: str) -> str:
    """The condition that a tag has this value."""
    if _VARIABLE.search(text):
        return f"{quoted(tag)} =~ /^{any_of([text])}$/"
    return f"{quoted(tag)} = " + quoted(text, "'")


def _name(name: str) -> str:
    if _VARIABLE.search(name):
        raise UserError(f"Grafana would take part of the name '{name}' for a variable. Choose another bucket.")
    return quoted(name)


def is_known(name: str) -> str:
    """The condition that a number field has a value."""
    return f"({quoted(name)} >= 0 OR {quoted(name)} < 0)"


def each(function: str, names: Iterable[str]) -> list[str]:
    """Columns that keep their fields' names."""
    return [f"{function}({quoted(name)}) AS {quoted(name)}" for name in names]


class Queries:
    """Every query is held to one campaign, since several may share a bucket."""

    def __init__(self, campaign_name: str, bucket: str = "") -> None:
        self._campaign = equals("campaign", campaign_name)
        # Grafana sends no retention policy with a variable's or an annotation's query, so each query names it.
        # InfluxDB 3 accepts a policy only after its database, and joins the two to one name again.
        database, _, policy = bucket.partition("/")
        self._prefix = f"{_name(database)}.{_name(policy)}." if policy else ""

    def select(
        self,
        columns: Sequence[str],
        measurements: Iterable[str],
        where: Sequence[str] = (),
        by: Sequence[str] = (),
        ending: str = "",
        *,
        in_range: bool = True,
    ) -> str:
        """A query on the campaign's rows: those in the dashboard's time range, unless `in_range` is false."""
        sources = ", ".join(self._prefix + quoted(name) for name in measurements)
        return _statement(columns, sources, [self._campaign, *where, *["$timeFilter"] * in_range], by, ending)

    def replaced(self, stream_name: str) -> str:
        """The query of `replaced_variable`."""
        where = [CHOSEN_CELL, f"\"stream\" = '{stream_name}'"]
        return self.select(each("last", ["replaced"]), [REVISIONS], where, in_range=False)

    def newest(self, stream_name: str) -> str:
        """The query of `newest_variable`."""
        return self.select(each("last", [NEWEST]), [REVISIONS], [equals("stream", stream_name)], in_range=False)

    def end_cycle(self, end: str, stream_name: str) -> str:
        """The query of `cycle_variable`."""
        return self.select(each(end, ["cycle"]), [stream_name], [CHOSEN_CELL, is_current(stream_name)], in_range=False)

    def notes(self, where: Sequence[str]) -> str:
        """Lab notes, escaped, since Grafana shows an annotation as HTML."""
        columns = ['"cell"', '"code"', f'{quoted(NOTE_HTML)} AS "message"']
        return self.select(columns, [EVENTS], [*where, IS_NOTE], ending=f"ORDER BY time DESC LIMIT {_MOST_NOTES}")

    def events(self, where: Sequence[str], more_columns: Sequence[str] = ()) -> str:
        """The latest events."""
        columns = list(map(quoted, [*more_columns, "level", "source", "message"]))
        return self.select(columns, [EVENTS], where, ending=f"ORDER BY time DESC LIMIT {_MOST_LISTED}")

    def alarm_states(self) -> str:
        """An alarm has a row only when it changes, which may have been long before the dashboard's range."""
        return self.select([*each("last", ["active"]), '"message"'], [ALARMS], by=["cell", "rule"], in_range=False)

    def alarm_changes(self) -> str:
        """The latest changes of all alarms."""
        columns = ['"cell"', '"rule"', '"active"', '"message"']
        return self.select(columns, [ALARMS], ending=f"ORDER BY time DESC LIMIT {_MOST_LISTED}")


def from_result(
    columns: Sequence[str], inner: str, where: Sequence[str], by: Sequence[str] = (), ending: str = ""
) -> str:
    """A query on another one's result."""
    return _statement(columns, f"({inner})", [*where, "$timeFilter"], by, ending)


def _statement(columns: Sequence[str], sources: str, where: Sequence[str], by: Sequence[str], ending: str) -> str:
    groups = ", ".join(name if name.startswith("time(") else quoted(name) for name in by)
    query = f"SELECT {', '.join(columns)} FROM {sources} WHERE {' AND '.join(where)}"
    return " ".join(filter(None, [query, groups and f"GROUP BY {groups}", ending]))


def measurements_in(query: str) -> list[str]:
    """The measurements that a query from `Queries.select` reads."""
    sources = query.partition(' WHERE "campaign"')[0].rpartition(" FROM ")[2]
    return re.findall(r'"([^"]+)"(?=, |$)', sources)


def current_events(derived: Iterable[Stream]) -> list[str]:
    """A processor's events have the revision of its stream."""
    return [f"(\"part\" != '{name}' OR {is_current(name)})" for name in sorted({stream.name for stream in derived})]


def not_from(derived: Iterable[Stream]) -> str:
    """Leaves out the processors' events, where no one cell is chosen whose revisions are known."""
    return f'"part" !~ /^({"|".join(sorted({stream.name for stream in derived}))})$/'
