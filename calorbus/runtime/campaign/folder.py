"""The places in a campaign's data folder."""

import errno
import os
import tempfile
from pathlib import Path

from filelock import FileLock, Timeout

from calorbus.errors import UserError
from calorbus.runtime.campaign.campaign import Campaign

BATCH = "batch"
"""The lock that a run without a hub holds, beside the supervisor's."""
_ROOM_TO_START_BYTES = 1 << 20


def applied_path(campaign: Campaign) -> Path:
    """The copy of the campaign file that running nodes read. `reprocess` renews it."""
    return campaign.data_dir / "applied-campaign.toml"


def started_path(campaign: Campaign) -> Path:
    """The copy of the campaign file that the present run was started with."""
    return campaign.data_dir / "started-campaign.toml"


def spool_path(data_dir: Path, name: str) -> Path:
    """A node's or a client's spool."""
    return data_dir / "spools" / f"{name}.sqlite"


def client_spools(data_dir: Path) -> list[Path]:
    """The spools that scripts have left in the folder."""
    pattern = spool_path(data_dir, "client-*")
    return list(pattern.parent.glob(pattern.name))


def crash_marker_path(data_dir: Path, name: str) -> Path:
    """The file in which a worker names the processor that is at work."""
    return data_dir / "locks" / f"{name}.trail"


def lock_path(data_dir: Path, name: str) -> Path:
    """The file that a node, a client or a supervisor locks while it runs."""
    return data_dir / "locks" / f"{name}.lock"


def log_folder(data_dir: Path) -> Path:
    """The folder of all logs."""
    return data_dir / "logs"


def log_path(data_dir: Path, name: str) -> Path:
    """A node's or a supervisor's log."""
    return log_folder(data_dir) / f"{name}.log"


def is_held(data_dir: Path, name: str) -> bool:
    """Whether a node or supervisor of this name is running on this data folder."""
    path = lock_path(data_dir, name)
    if not path.exists():
        return False
    try:
        with FileLock(path).acquire(timeout=0):
            return False
    except Timeout:
        return True
    except OSError:  # a read-only folder; if somebody else runs a campaign there, its hub says so
        return False


def check_room(data_dir: Path) -> None:
    """Refuse to start where nothing can be stored. Only writing tells: a quota does not show as a full disk."""
    try:
        data_dir.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=data_dir) as probe:
            probe.write(os.urandom(_ROOM_TO_START_BYTES))
    except OSError as error:
        raise unwritable(data_dir, error) from None


def unwritable(data_dir: Path, error: OSError) -> UserError:
    """The message for a data folder that cannot be written."""
    is_full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
    fix = "The disk is full: free some space" if is_full else "Make it writable, or change data_dir"
    return UserError(f"The data folder {data_dir} cannot be written ({error.strerror}). {fix}.")
