"""Which stream gives a field that several have, where the user has not said.

A source lists in its provenance the fields that it has only `recognised` in a file, by name or by inference. A later
release recognises more, and that must not take a field from the stream that gave it before.
"""

from collections.abc import Iterable

from calorbus.api import Stream
from calorbus.bus.streams import current

_DOUBT: dict[str | None, int] = {None: 0, "by name": 1, "inferred": 2}


def surest_streams(cell: str, field: str, names: list[str], catalogue: Iterable[Stream]) -> list[str]:
    """Of these streams, those least in doubt of the field. Among equal doubts, the one that stored results read."""
    own = [stream for stream in catalogue if stream.cell == cell and not stream.part]
    found = {stream.name: stream.provenance.get("recognised", {}).get(field) for stream in own}
    doubt = {name: _DOUBT.get(found.get(name), 0) for name in names}
    surest = [name for name in names if doubt[name] == min(doubt.values())]
    recipes = (stream.provenance.get("recipe", {}) for stream in current(own))
    read = {wired for recipe in recipes for wired in recipe.get("inputs", ())}
    return [name for name in surest if doubt[name] and f"{cell}/{name}/{field}" in read] or surest
