"""What a catalogue entry keeps when its stream is declared again: its fields, and what its rows were made with."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from calorbus.bus.streams import ASSUMED, Stream

EARLIER = "earlier_settings"
_MOST_KEPT = 20


def declared_again(stream: Stream, known: Stream, end_row: int) -> Stream:
    """The entry for `stream` in place of `known`, which has `end_row` rows.

    A stream may gain fields, but keeps its writer and its fields' kinds.
    """
    if known.writer != stream.writer:
        raise ValueError(f"{stream.topic} is written by '{known.writer}'; publish under another stream name")
    kinds = {field.name: field.kind for field in stream.fields}
    if changed := [field.name for field in known.fields if kinds.get(field.name, field.kind) != field.kind]:
        raise ValueError(f"field '{changed[0]}' of {stream.topic} is stored as another kind; give it a new name")
    fields = (*stream.fields, *(field for field in known.fields if field.name not in kinds))
    return _with_history(replace(stream, fields=fields), known, end_row)


def _with_history(stream: Stream, known: Stream, end_row: int) -> Stream:
    if stream.revision:  # a writer that comes back with an old spool knows of fewer assumptions
        return assuming(stream, known.provenance[ASSUMED]) if ASSUMED in known.provenance else stream
    earlier = list(known.provenance.get(EARLIER, ()))
    before, now = known.provenance.get("settings"), stream.provenance.get("settings")
    has_new_rows = end_row > (earlier[-1]["until_row"] if earlier else 0)
    if has_new_rows and before and now and before != now:
        earlier.append({"until_row": end_row, "settings": before, "fields": sorted(known.field_names)})
    return replace(stream, provenance={**stream.provenance, EARLIER: earlier[-_MOST_KEPT:]}) if earlier else stream


def assuming(stream: Stream, more: Mapping[str, Mapping[str, Any]]) -> Stream:
    """The derived stream with more assumptions. None is ever taken back, since stored rows may rest on it."""
    known = stream.provenance.get(ASSUMED, {})
    ended = {**more.get("ended", {}), **known.get("ended", {})}
    silent = dict(known.get("silent", {}))
    for topic, (until_ns, row) in more.get("silent", {}).items():
        if topic not in silent or until_ns > silent[topic][0]:
            silent[topic] = [until_ns, row]
    assumed = {kind: entries for kind, entries in (("ended", ended), ("silent", silent)) if entries}
    if assumed == stream.provenance.get(ASSUMED):
        return stream
    return replace(stream, provenance={**stream.provenance, ASSUMED: assumed})
