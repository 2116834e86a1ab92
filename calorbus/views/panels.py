"""The panels of a stream: those that its plugin declares, or else one for each unit."""

from calorbus.api import Panel, Stream
from calorbus.runtime.campaign import Campaign
from calorbus.runtime.events import EVENTS

_QUANTITIES = {"A": "Current", "V": "Voltage", "°C": "Temperature", "W": "Power", "nm": "Wavelength"}


def panels_of(campaign: Campaign, stream: Stream) -> list[Panel]:
    if stream.name == EVENTS:
        return []
    cls = campaign.registry.classes["processor" if stream.revision else "source"].get(
        stream.provenance.get("plugin", "")
    )
    if cls is not None and cls.panels is not None:
        names = {None, *(field.name for field in stream.fields)}
        return [p for p in cls.panels if names >= {*p.y, p.x, p.std, *p.curves_by}]
    by_unit: dict[str, list[str]] = {}
    for field in stream.fields:
        if field.kind != "text" and not field.key:
            by_unit.setdefault(field.unit or field.name, []).append(field.name)
    return [Panel(f"{_title(unit, names)} ({stream.name})", names) for unit, names in by_unit.items()]


def _title(unit: str, names: list[str]) -> str:
    return _QUANTITIES.get(unit, f"Values in {unit}") if len(names) > 1 or unit in ("A", "V", "°C") else names[0]
