"""The overview's panels: one quantity for every cell, as its latest values and its history."""

from collections.abc import Sequence

from calorbus.api import Field, Stream
from calorbus.runtime.campaign.campaign import Campaign
from calorbus.runtime.processing.plan import has_field
from calorbus.views.grafana import widgets
from calorbus.views.grafana.queries import INTERVAL, Queries, each, equals
from calorbus.views.grafana.widgets import Json, Query
from calorbus.views.wording.labels import field_label

QUANTITIES = ("voltage_V", "current_A", "surface_degC", "heat_W", "soc")


def at_a_glance(
    campaign: Campaign, queries: Queries, streams: Sequence[Stream], name: str, link: Json, gap_s: float
) -> list[Json]:
    """Where a server keeps old revisions, each is a curve and a row of its own."""
    holders = [stream for stream in streams if has_field(stream, name)]
    chosen = [stream for cell in campaign.cells for stream in _chosen(campaign, cell, name, holders)]
    # Streams are read together, unless one holds the field for a cell that takes it from elsewhere.
    passed_over = {stream.name for stream in holders if stream not in chosen}
    groups: dict[tuple[bool, str], list[Stream]] = {}
    for stream in chosen:
        groups.setdefault((bool(stream.revision), stream.name if stream.name in passed_over else ""), []).append(stream)
    latest, histories = [], []
    for (derived, partly), group in groups.items():
        measurements = sorted({stream.name for stream in group})
        where = ["(" + " OR ".join(equals("cell", stream.cell) for stream in group) + ")"] if partly else []
        by = ["cell", "revision"] if derived else ["cell"]
        alias = "$tag_cell" + " (revision $tag_revision)" * derived + " ($m)" * (len(chosen) > len(campaign.cells))
        latest.append(queries.select(each("last", [name]), measurements, where, by))
        histories.append(
            Query(queries.select(each("mean", [name]), measurements, where, [INTERVAL, *by], "fill(null)"), alias)
        )
    field = Field(name)
    columns: dict[str, Json] = {
        "Time": {"unit": "dateTimeFromNow"},
        "cell": {"links": [link]},
        name: {"unit": widgets.unit_id(field.unit), "decimals": 3},
    }
    table = widgets.table(f"{field_label(field)}: latest", latest, columns)
    history = widgets.against_time(field_label(field), histories, field.unit, "", points=False, gap_s=gap_s)
    return [table, history] if chosen else []


def _chosen(campaign: Campaign, cell: str, name: str, holders: list[Stream]) -> list[Stream]:
    """The one that the cell's `use` names, or else those that measure it, or else the first that derives it."""
    own = [stream for stream in holders if stream.cell == cell]
    used = [stream for stream in own if stream.name == campaign.file.cells[cell].use.get(name)]
    return used or [stream for stream in own if not stream.revision] or own[:1]
