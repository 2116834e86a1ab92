"""Records how each derived stream is made. A stream made in another way is a new revision, never a continuation."""

import hashlib
import zlib
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from pathlib import Path, PurePath
from typing import Any

from pydantic import BaseModel
from pydantic_core import to_jsonable_python

from calorbus import __version__
from calorbus.api import Field, Plugin, Source, Stream, UserError
from calorbus.bus.streams import ASSUMED, SHARES, WITHDRAWN, current, newest
from calorbus.runtime.campaign.campaign import Campaign
from calorbus.runtime.events import EVENTS, event_stream
from calorbus.runtime.faults import redact
from calorbus.runtime.processing.plan import Plan, PlannedProcessor, plan_cell

_CHECKS_VERSION = 2
_MOST_CELLS_LISTED = 64


def plain_settings(settings: BaseModel, *, only_changed: bool = False, digest_files: bool = False) -> dict[str, Any]:
    """Settings as plain data. A path is its file's name, so that moving a campaign changes nothing."""

    def plain(value: Any) -> Any:
        if isinstance(value, PurePath):
            return f"{value.name} (sha256 {_digest(Path(value))})" if digest_files else value.name
        if isinstance(value, dict):
            return {str(key): plain(inner) for key, inner in value.items()}
        if isinstance(value, list | tuple):
            return [plain(inner) for inner in value]
        if isinstance(value, set | frozenset):
            return sorted(map(plain, value), key=str)
        value = to_jsonable_python(value, fallback=str, inf_nan_mode="strings")
        return redact(value) if isinstance(value, str) and "://" in value else value

    return plain(settings.model_dump(exclude_defaults=only_changed))


def _digest(path: Path) -> str:
    try:
        files = sorted(path.glob("*.csv")) if path.is_dir() else [path]
        return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:16]
    except OSError as error:
        raise UserError(f"{path} cannot be read ({error.strerror}). Correct its path in the campaign file.") from None


def code_of(campaign: Campaign, cls: type[Plugin]) -> list[str]:
    """The versions of calorbus and of the plugin's own package."""
    return list(dict.fromkeys([f"calorbus {__version__}", campaign.registry.origins[cls]]))


def streams_of(campaign: Campaign, source: Source) -> list[Stream]:
    """What a source declares, with its name and settings on each stream."""
    cls, settings = type(source), plain_settings(source.settings)
    code = code_of(campaign, cls)
    streams = []
    for stream in source.streams():
        own = {"plugin": cls.name, "settings": about_one_cell(settings, stream.cell), "code": code}
        streams.append(replace(stream, writer=source.source_name, provenance={**stream.provenance, **own}))
    return streams


def about_one_cell(settings: dict[str, Any], cell: str) -> dict[str, Any]:
    """A source's settings as one cell's streams record them: without a rack's long list of cells."""
    cells = settings.get("cell")
    is_rack = isinstance(cells, list) and len(cells) > _MOST_CELLS_LISTED
    return settings | {"cell": [cell]} if is_rack else settings


def _stored(cell: str, catalogue: Iterable[Stream]) -> list[Stream]:
    return [stream for stream in catalogue if stream.cell == cell and stream.revision and stream.name != EVENTS]


def plan_with_revisions(
    campaign: Campaign, cell: str, catalogue: Collection[Stream], renew: Collection[str] = ()
) -> tuple[Plan, dict[str, Stream]]:
    """The cell's plan and derived streams. A new sensor or processor alone disturbs none that is stored."""
    stored = {stream.writer: stream for stream in newest(_stored(cell, catalogue))}
    pins = {
        stream.writer: {each.split("/")[1] for each in stream.provenance["recipe"]["inputs"]}
        for stream in current(stored.values())
    }
    free = plan_cell(campaign, cell, catalogue)
    pinned = plan_cell(campaign, cell, catalogue, pins) if pins else free
    streams = derived_streams(campaign, pinned, catalogue, renew)
    if pinned.steps.keys() == free.steps.keys() and all(
        s.topic == stored.get(s.writer, s).topic for s in streams.values()
    ):
        return pinned, streams
    return free, derived_streams(campaign, free, catalogue, renew)


def derived_streams(
    campaign: Campaign, plan: Plan, catalogue: Iterable[Stream], renew: Collection[str] = ()
) -> dict[str, Stream]:
    """Each processor's stream: the stored revision, or the next if its recipe has changed or it is in `renew`."""
    catalogue = list(catalogue)
    stored = {stream.writer: stream for stream in newest(_stored(plan.cell, catalogue))}
    checks = check_streams(campaign, plan, catalogue)
    streams = plan.streams
    for name, planned in plan.steps.items():
        cls, settings = planned.configured.cls, planned.configured.settings
        plugin = planned.configured.plugin or cls
        recipe = {
            "version": cls.version,
            "inputs": [streams[found.stream].topic + found.field for found in planned.wanted],
            "settings": plain_settings(settings, only_changed=True, digest_files=True),
            "cell": plain_settings(planned.cell, only_changed=True, digest_files=True),
            **_changes_to_inputs(plan, planned, checks),
        }
        before = stored.get(name)
        revision, code = (before.revision + 1 if before else 1), code_of(campaign, plugin)
        fields = tuple(planned.new_processor().fields)
        provenance = {"plugin": plugin.name, "settings": plain_settings(settings), "code": code, "recipe": recipe}
        if before and name not in renew and _gives_the_same(before, recipe, fields, planned.cell_keys):
            revision, provenance["code"] = before.revision, list(dict.fromkeys([*before.provenance["code"], *code]))
            provenance |= {key: before.provenance[key] for key in (SHARES, ASSUMED) if key in before.provenance}
        else:
            provenance[ASSUMED] = {}
        written, part = planned.configured.stream or name, planned.configured.part
        streams[name] = Stream(plan.cell, written, fields, name, part, revision, provenance)
    return {name: streams[name] for name in plan.steps}


def _gives_the_same(stored: Stream, recipe: dict[str, Any], fields: Iterable[Field], cell_keys: set[str]) -> bool:
    """Recipes record the cell's whole table, but only the keys that the processor reads can change its results."""

    def deciding(recipe: dict[str, Any], fields: Iterable[Field]) -> dict[str, Any]:
        cell = {key: value for key, value in recipe["cell"].items() if key in cell_keys}
        return recipe | {"cell": cell, "fields": {field.name: field.kind for field in fields}}

    is_alike = deciding(stored.provenance["recipe"], stored.fields) == deciding(recipe, fields)
    # A withdrawn revision has no assumptions. Nor has one of the first two releases, so it may be stale already.
    return is_alike and ASSUMED in stored.provenance


def withdrawals(plan: Plan, checks: Iterable[Stream], catalogue: Iterable[Stream]) -> list[Stream]:
    """A last revision, without rows, of each result and part of the events that the cell no longer computes."""
    if not plan.measured:  # a cell whose sources have all gone is finished, and keeps what it has
        return []
    writers = {*plan.steps, *(events.writer for events in checks)}
    stored = newest(stream for stream in catalogue if stream.cell == plan.cell and stream.revision)
    return [_withdrawn(stream, plan) for stream in stored if stream.writer not in writers]


def _withdrawn(stream: Stream, plan: Plan) -> Stream:
    if WITHDRAWN in stream.provenance:
        return stream
    kept = {key: value for key, value in stream.provenance.items() if key not in (SHARES, ASSUMED)}
    why = plan.off.get(stream.writer, "Nothing in the campaign computes it now.")
    return replace(stream, revision=stream.revision + 1, provenance=kept | {WITHDRAWN: why})


def _changes_to_inputs(plan: Plan, planned: PlannedProcessor, checks: Mapping[str, Stream]) -> dict[str, Any]:
    """How its measured inputs differ from the stored rows. With nothing, a recipe is as it was before corrections."""
    changes: dict[str, dict[str, Any]] = {"routes": {}, "corrections": {}, "found": {}}
    fields: dict[str, set[str]] = {}
    for found in planned.wanted:
        if route := plan.routes.get(found.stream):
            changes["routes"][found.field] = route.to_plain()
        is_whole = found in planned.follows.values() and not route
        for stream, name in plan.stored_behind(found):
            fields.setdefault(stream.topic, set()).update(stream.field_names if is_whole else [name])
    for topic, names in fields.items():
        corrections = [each.to_plain() for each in plan.checks[topic].corrections if each.field in (None, *names)]
        verdicts = dict(checks[topic].provenance["found"])
        verdicts["stuck"] = {name: rows for name, rows in verdicts.get("stuck", {}).items() if name in names}
        changes["corrections"][topic], changes["found"][topic] = corrections, _filled(verdicts)
    return _filled({kind: _filled(by_input) for kind, by_input in changes.items()})


def _filled(entries: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in entries.items() if value not in ([], {})}


def check_streams(
    campaign: Campaign, plan: Plan, catalogue: Iterable[Stream], renew: Collection[str] = ()
) -> dict[str, Stream]:
    """For each checked topic, the part of the cell's events that its checker writes; `renew` names topics.

    Its provenance keeps what the checker has found, so that recipes follow from the catalogue alone.
    """
    stored = {s.part: s for s in newest(s for s in catalogue if s.cell == plan.cell and s.name == EVENTS)}
    streams = {}
    for topic, check in plan.checks.items():
        name = f"checks-{check.stream.name[:60]}-{zlib.crc32(topic.encode()):08x}"
        recipe = {
            "version": _CHECKS_VERSION,
            "inputs": [topic + field for field in sorted(check.fields)],
            "limits": _filled({field.name: field.limits for field in check.stream.fields}),
            "corrections": [correction.to_plain() for correction in check.corrections],
            "max_gap_s": campaign.cells[plan.cell].max_gap_s,
        }
        before = stored.get(name)
        is_in_force = before and topic not in renew and WITHDRAWN not in before.provenance
        if before and is_in_force and before.provenance["checks"] == recipe:
            streams[topic] = before
            continue
        provenance = {"checks": recipe, "found": {}, "reprocessed_rows": 0}
        if before:
            provenance["reprocessed_rows"] = before.provenance["reprocessed_rows"]
            if all(before.provenance["checks"][key] == recipe[key] for key in ("version", "limits", "corrections")):
                provenance["found"] = before.provenance["found"]
        revision = before.revision + 1 if before else 1
        streams[topic] = replace(event_stream(plan.cell, name, revision), provenance=provenance)
    return streams
