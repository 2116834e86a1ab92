"""calorbus turns a battery lab's instruments into a continuous calorimeter."""

import importlib
from typing import Any

__version__ = "0.1.0"
_LAZY = {
    "analyze": "calorbus.analysis.call",
    "open_campaign": "calorbus.results",
    "connect": "calorbus.client",
    "UserError": "calorbus.errors",
    "DataWarning": "calorbus.errors",
}


def __getattr__(name: str) -> Any:
    """The public names, imported when first used so that every process does not pay for them."""
    if name not in _LAZY:
        raise AttributeError(f"module 'calorbus' has no attribute '{name}'")
    return getattr(importlib.import_module(_LAZY[name]), name)


def __dir__() -> list[str]:
    return [*globals(), *_LAZY]
