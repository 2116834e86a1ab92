"""A dashboard's variables. Groups and `meta` stand only here, so a change to them sends no row again."""

import re
from collections.abc import Collection, Mapping

from calorbus.runtime.campaign.campaign import Campaign
from calorbus.sinks.influxdb.for_dashboards import any_of
from calorbus.views.grafana.widgets import Json
from calorbus.views.reading.profiles import METHODS

_LONGEST_FACT = 60


def as_label(text: str) -> str:
    """A user's text on one line, with look-alikes for the marks that would start a Grafana variable."""
    return " ".join(text.split()).replace("$", "＄").replace("[[", "[［")


def choice(name: str, label: str, labels_by_value: Mapping[str, str], default: str | None = None) -> Json:
    """A list to choose one value from; by default the first."""
    chosen = default or next(iter(labels_by_value))
    entries = (value if text == value else f"{text} : {value}" for value, text in labels_by_value.items())
    return {
        "type": "custom",
        "name": name,
        "label": label,
        "query": ",".join(entry.replace(",", r"\,") for entry in entries),
        "options": [
            {"text": text, "value": value, "selected": value == chosen} for value, text in labels_by_value.items()
        ],
        "current": {"text": labels_by_value[chosen], "value": chosen},
        "allowCustomValue": False,
    }


def method() -> Json:
    """The variable `method`, of the entropy profiles. The best is the default."""
    return choice("method", "Entropy profile by", {name: name for name in METHODS})


def text_box(name: str, label: str, default: str) -> Json:
    """A value to type in."""
    current = {"text": default, "value": default}
    return {"type": "textbox", "name": name, "label": label, "query": default, "current": current}


def hidden(name: str, query: str, datasource: Json) -> Json:
    """The answer to a query. It is asked again with the time range, so that an open page follows a new revision."""
    unseen = {"hide": 2, "skipUrlSync": True}
    return {"type": "query", "name": name, "refresh": 2, "datasource": datasource, "query": query, **unseen}


def one_cell(campaign: Campaign, served: Collection[str]) -> Json:
    """The variable `cell`, sorted by group. Typing a group or a fact in it narrows the list."""
    grouped = [cell for cells in campaign.groups.values() for cell in cells]
    labels = {}
    for cell in dict.fromkeys([*grouped, *campaign.cells]):
        if cell not in served:
            continue
        if re.search(r"\s:\s", cell):
            problem = "Grafana's cell selector cannot hold a name with a colon between spaces. Rename the cell."
            raise campaign.source_text.error(("cells", cell), problem)
        facts = _facts(campaign, cell)
        labels[cell] = as_label(f"{cell} ({'; '.join(facts)})") if facts else cell
    return choice("cell", "Cell", labels)


def some_cells(campaign: Campaign) -> Json:
    """The variable `cells`, a regular expression: for all cells, a group, or those that share a fact."""
    cells_by_fact: dict[str, list[str]] = {f"group {group}": [] for group in campaign.groups}
    for cell in campaign.cells:
        for fact in _facts(campaign, cell):
            cells_by_fact.setdefault(fact, []).append(cell)
    facts_by_pattern: dict[str, list[str]] = {}
    for fact, cells in cells_by_fact.items():
        facts_by_pattern.setdefault(any_of(cells), []).append(fact)
    labels = {pattern: as_label("; ".join(facts)) for pattern, facts in facts_by_pattern.items()}
    return choice("cells", "Cells", {".+": "All"} | labels)


def _facts(campaign: Campaign, cell: str) -> list[str]:
    table = campaign.file.cells[cell]
    facts = [f"{key} {value!s:.{_LONGEST_FACT}}" for key, value in table.meta.items()]
    return [f"group {table.group}", *facts] if table.group else facts
