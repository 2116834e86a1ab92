"""The panels of a stream: those that its plugin declares, or else one for each unit."""

from calorbus.api import Field, Panel, Stream
from calorbus.processors.ageing.sensor_cycles import SensorCycles, panels_of_sensor
from calorbus.runtime.campaign.campaign import Campaign
from calorbus.runtime.events import EVENTS
from calorbus.views.wording.labels import quantity_of

_COUNTERS = ("test_time_s", "step_time_s", "cycler_cycle", "cycler_step", "cycler_mode")


def panels_of(campaign: Campaign, stream: Stream) -> list[Panel]:
    """Declared panels count only if the stream has their fields."""
    if stream.name == EVENTS:
        return []
    if stream.revision and stream.provenance.get("plugin") == SensorCycles.name:
        return panels_of_sensor(stream)
    cls = campaign.registry.classes["processor" if stream.revision else "source"].get(
        stream.provenance.get("plugin", "")
    )
    if cls is not None and cls.panels is not None:
        names = {None, *(field.name for field in stream.fields)}
        return [p for p in cls.panels if names >= {*p.y, p.x, p.std, *p.curves_by}]
    by_unit: dict[str, list[Field]] = {}
    for field in stream.fields:
        if field.kind != "text" and not field.key and field.name not in _COUNTERS:
            by_unit.setdefault(field.unit or field.name, []).append(field)
    return [
        Panel(f"{quantity_of(fields) or f'Values in {unit}'} ({stream.name})", [field.name for field in fields])
        for unit, fields in by_unit.items()
    ]
