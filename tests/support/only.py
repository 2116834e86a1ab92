"""Switches off the processors that a test does not look at."""

from calorbus.processors import calorbus_processors


def only(*names):
    """Tables to end a campaign file with. `state` stays on."""
    others = (cls.name for cls in calorbus_processors() if cls.name not in ("state", *names))
    return "".join(f"\n[processors.{name}]\nenabled = false" for name in others)
