"""The `file` source's settings as command-line options, for every command that is given files."""

import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any

import typer

from calorbus.calibration import FileOptions
from calorbus.errors import UserError


def _pairs(option: str, given: list[str] | None) -> list[tuple[str, str]]:
    for pair in given or ():
        if "=" not in pair:
            raise UserError(f"--{option} {pair}: write the name, then '=', then its value.")
    return [(field.strip(), value.strip()) for field, _, value in (pair.partition("=") for pair in given or ())]


def _settings(
    column: Annotated[
        list[str] | None,
        typer.Option(
            metavar="FIELD=COLUMN",
            help="The column that holds a field, by name or by number from 1, as in current_A=2. "
            "Repeat a field for the mean of several columns; give no column to leave it out.",
        ),
    ] = None,
    minus: Annotated[
        list[str] | None, typer.Option(metavar="FIELD=COLUMN", help="A column to subtract from a field's.")
    ] = None,
    unit: Annotated[
        list[str] | None, typer.Option(metavar="FIELD=UNIT", help="The unit that a field's column is really in.")
    ] = None,
    scale: Annotated[
        list[str] | None, typer.Option(metavar="FIELD=FACTOR", help="A factor for a field, as in current_A=-1.")
    ] = None,
    start: Annotated[str | None, typer.Option(help="When test time was zero, as in 2025-01-31T09:30:00.")] = None,
    interval_s: Annotated[float | None, typer.Option(help="Seconds between rows, for a log without time.")] = None,
    timezone: Annotated[str | None, typer.Option(help="The zone of the file's times; UTC if not given.")] = None,
    clock_offset_s: Annotated[float | None, typer.Option(help="Seconds to add to every time.")] = None,
    day_first: Annotated[
        bool | None, typer.Option("--day-first/--month-first", help="The order of dates such as 06/05/2021.")
    ] = None,
    decimal: Annotated[str | None, typer.Option(help="The decimal mark: . or ,")] = None,
    sheet: Annotated[str | None, typer.Option(help="The workbook's sheet, or the TDMS group.")] = None,
    header_line: Annotated[int | None, typer.Option(help="The line of the column names, counted from 1.")] = None,
    select: Annotated[
        list[str] | None,
        typer.Option(metavar="COLUMN=VALUE", help="The channel or test to read, where several share the table."),
    ] = None,
) -> FileOptions:
    columns: dict[str, dict[str, Any]] = {}
    for field, name in _pairs("column", column):
        columns.setdefault(field, {"column": []})["column"].append(int(name) if name.isdecimal() else name)
    for entry in columns.values():
        entry["column"] = entry["column"] if len(entry["column"]) > 1 else entry["column"][0]
        entry["column"] = False if entry["column"] == "" else entry["column"]
    for key, pairs in (("minus", minus), ("unit", unit)):
        for field, name in _pairs(key, pairs):
            columns.setdefault(field, {})[key] = name
    for field, factor in _pairs("scale", scale):
        try:
            columns.setdefault(field, {})["scale"] = float(factor)
        except ValueError:
            raise UserError(f"--scale {field}={factor}: the factor must be a number, such as -1 or 0.001.") from None
    chosen: dict[str, list[str]] = {}
    for name, value in _pairs("select", select):
        chosen.setdefault(name, []).append(value)
    given = {
        "columns": {name: entry["column"] if list(entry) == ["column"] else entry for name, entry in columns.items()},
        "start": start,
        "interval_s": interval_s,
        "timezone": timezone,
        "clock_offset_s": clock_offset_s,
        "day_first": day_first,
        "decimal": decimal,
        "sheet": sheet,
        "header_line": header_line,
        "select": {name: values if len(values) > 1 else values[0] for name, values in chosen.items()},
    }
    return {key: value for key, value in given.items() if value not in (None, {})}


def with_file_options(command: Callable[..., None]) -> Callable[..., None]:
    """Adds the options to a command, which gets those that were given as its keyword `file_options`."""
    own = [each for each in inspect.signature(command).parameters.values() if each.name != "file_options"]
    shared = [each.replace(kind=each.KEYWORD_ONLY) for each in inspect.signature(_settings).parameters.values()]

    @functools.wraps(command)
    def run(**given: Any) -> None:
        options = _settings(**{each.name: given.pop(each.name) for each in shared})
        command(**given, file_options=options)

    run.__signature__ = inspect.Signature([*own, *shared])  # type: ignore[attr-defined]
    run.__annotations__ = {each.name: each.annotation for each in (*own, *shared)}
    return run
