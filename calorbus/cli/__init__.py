"""The command line. Each command imports what it needs when it runs, so that `--help` stays quick."""

import errno
import gc
import importlib
import os
import pkgutil
import sys

import typer

from calorbus.cli import commands
from calorbus.cli.app import app
from calorbus.cli.console import prepare_streams
from calorbus.errors import UserError

_DISK_FIXES = {
    **dict.fromkeys((errno.ENOSPC, errno.EDQUOT, errno.EFBIG), "The disk is full: free some space."),
    **dict.fromkeys((errno.EROFS, errno.EACCES), "Check the permissions, or work on a copy of the folder."),
}


def load_commands() -> typer.Typer:
    """The application, with every module of `commands` registered."""
    for module in pkgutil.iter_modules(commands.__path__, f"{commands.__name__}."):
        importlib.import_module(module.name)
    return app


def main() -> None:
    """Run the command line. A mistake that the user can fix ends with one line, and exit status 1."""
    # A process's arrays are small; a pool of idle threads in each would only cost memory and start-up time.
    for name in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    if sys.argv[1:2] in (["analyze"], ["run"], ["reprocess"]):
        os.environ["CALORBUS_UNDESCRIBED"] = "1"  # see api/settings.py
    gc.set_threshold(50_000)  # most objects come from imports, and last
    prepare_streams()
    try:
        load_commands()(prog_name="calorbus")
    except UserError as error:
        print(f"calorbus: {error}", file=sys.stderr)
        sys.exit(1)
    except OSError as error:
        if error.errno not in _DISK_FIXES:
            raise
        print(f"calorbus: {error.filename or 'A file'}: {error.strerror}. {_DISK_FIXES[error.errno]}", file=sys.stderr)
        sys.exit(1)
    finally:
        gc.freeze()  # so that the exit does not collect them either
