"""Where each stream came from: its plugin, inputs, settings, revision and code."""

import json
from collections.abc import Iterator, Mapping
from typing import Any

from calorbus.api import Stream
from calorbus.runtime.faults import redact
from calorbus.views.parts import Part, Table
from calorbus.views.reading.cell_view import CellView

PAGE = "Provenance"
PAGES = (PAGE,)
_LONGEST_CHARS = 1200


def parts(view: CellView) -> Iterator[Part]:
    """A table of the streams, and folded ones of their settings and fields."""
    if not (streams := list(view.streams.values())):
        return
    rows = [
        [
            s.name,
            s.provenance.get("plugin", "–"),
            s.revision or None,
            view.summary(s).rows,
            _listed(s.provenance.get("code")),
        ]
        for s in streams
    ]
    note = "Readings are never rewritten. A result gets a new revision whenever its settings, inputs or method change."
    yield Table("Streams", ["Stream", "Plugin", "Revision", "Rows", "Code"], rows, page=PAGE, note=note)
    recipes = [stream.provenance["recipe"] for stream in streams if "recipe" in stream.provenance]
    cells = dict.fromkeys(_listed(recipe.get("cell")) for recipe in recipes)
    settings = [*(["The cell", text] for text in cells), *([s.name, _settings(s)] for s in streams)]
    yield Table("Settings and inputs", [], settings, page=PAGE, folded=True)
    fields = [[s.name, _listed([f.name for f in s.fields])] for s in streams]
    note = "`calorbus export CAMPAIGN CELL STREAM` gives every row of these."
    yield Table("Fields", [], fields, page=PAGE, note=note, folded=True)


def _settings(stream: Stream) -> str:
    more = {
        key: value for key, value in stream.provenance.items() if key not in ("plugin", "code", "settings", "recipe")
    }
    topics = (found.split("/")[1] for found in stream.provenance.get("recipe", {}).get("inputs", ()))
    return _listed({**stream.provenance.get("settings", {}), **more, "reads": list(dict.fromkeys(topics))})


def _listed(value: Any) -> str:
    if isinstance(value, Mapping):
        given = {key: inner for key, inner in value.items() if inner not in (None, [], {})}
        value = [f"{key} = {json.dumps(inner, ensure_ascii=False)}" for key, inner in given.items()]
    text = redact("; ".join(map(str, value or ())) or "–")
    return text if len(text) <= _LONGEST_CHARS else f"{text[:_LONGEST_CHARS]}…"
