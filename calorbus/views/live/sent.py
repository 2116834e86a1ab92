"""Parts as the live page is sent them: each with a key and a version, and its content only if that is new."""

import hashlib
import json
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

from calorbus.views.drawing.figure_data import figure_data
from calorbus.views.pages.page import part_html
from calorbus.views.parts import Figure, Part

FIGURE_POINTS = 12_000


class _Rendered(NamedTuple):
    part: Part
    """It is kept, so that its id is not used again meanwhile."""
    version: str
    content: dict[str, Any]


class SentParts:
    """Renders a part once, however often it is sent."""

    def __init__(self) -> None:
        self.figures: dict[str, Figure] = {}
        """The figure that was last sent under each key."""
        self._rendered: dict[int, _Rendered] = {}

    def pages(self, pages: Mapping[str, Sequence[Part]], have: Collection[str]) -> list[dict[str, Any]]:
        """Parts whose versions the browser has come without their content."""
        parts = [part for own in pages.values() for part in own]
        self._rendered = {id(part): self._rendered.get(id(part)) or _render(part) for part in parts}
        return [{"name": name, "parts": self._listed(own, have)} for name, own in pages.items()]

    def _listed(self, parts: Sequence[Part], have: Collection[str]) -> list[dict[str, Any]]:
        """A part keeps its key as its content changes, and with it the reader's zoom."""
        seen: Counter[str] = Counter()
        listed = []
        for part in parts:
            name = f"{part.page}/{type(part).__name__}/{getattr(part, 'title', '')}"
            seen[name] += 1
            key = f"{name}/{seen[name]}"
            if isinstance(part, Figure):
                self.figures[key] = part
            _, version, content = self._rendered[id(part)]
            listed.append({"key": key, "version": version, **({} if version in have else content)})
        return listed


def _render(part: Part) -> _Rendered:
    content: dict[str, Any] = {"html": part_html(part)}
    if isinstance(part, Figure):
        content["figure"] = figure_data(part, FIGURE_POINTS)
    return _Rendered(part, hashlib.blake2s(json.dumps(content).encode(), digest_size=6).hexdigest(), content)
