"""The one kind of error that is shown to users without a traceback, and the one kind of warning."""

import importlib
from types import ModuleType


class UserError(Exception):
    """Something the user can fix. The message names the file, the place and the fix."""


class DataWarning(UserWarning):
    """A doubt about the data that were analysed. The report has the same warnings."""


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise UserError(
            f"This needs the package '{module}' ({error}). Install calorbus with its '{extra}' extra: "
            f'in the calorbus folder, run pip install ".[{extra}]"'
        ) from None
