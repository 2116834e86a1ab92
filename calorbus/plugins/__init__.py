"""The built-in sources: files, instruments and the simulated lab."""

from calorbus.api import Source, classes_in, hookimpl


@hookimpl
def calorbus_sources() -> list[type[Source]]:
    return classes_in(__name__, Source)
