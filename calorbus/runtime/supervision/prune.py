"""Drops the revisions that newer ones have replaced."""

import contextlib
import shutil
from collections.abc import Collection, Iterator
from pathlib import Path

from calorbus.api import Stream, UserError
from calorbus.bus.archive import Archive
from calorbus.bus.journal import Journal
from calorbus.bus.store import archive_in, journal_path
from calorbus.bus.streams import current, newest
from calorbus.runtime.campaign.campaign import Campaign
from calorbus.runtime.campaign.folder import is_held, spool_path
from calorbus.runtime.nodes.node import holding


def old_revisions(archive: Archive, cells: Collection[str]) -> list[Stream]:
    """The cells' derived streams that have a newer revision. Measured streams have no revisions."""
    derived = [stream for stream in archive.streams() if stream.revision and stream.cell in cells]
    kept = {stream.topic for stream in newest(derived)}
    return [stream for stream in derived if stream.topic not in kept]


def prune(campaign: Campaign, cells: Collection[str]) -> tuple[list[Stream], int]:
    """Drop the cells' old revisions. Returns them, and the bytes that the archive has lost.

    It can be stopped at any moment: the newest revisions stay whole, and the next call does the rest.
    """
    archive = archive_in(campaign.data_dir)
    with _alone(campaign):
        size_before = _size_bytes(archive.folder)
        dropped = old_revisions(archive, cells)
        for stream in current(each for each in archive.streams() if each.revision > 1 and each.cell in cells):
            archive.adopt_shared(stream.topic)
        topics = [stream.topic for stream in dropped]
        notes = [f"{kind}:{topic}" for topic in topics for kind in ("stream", "checkpoint")]
        # A worker declares again whatever its spool knows of, so the spools come first.
        for path in [*_worker_spools(campaign), journal_path(campaign.data_dir)] if dropped else ():
            journal = Journal(path)
            try:
                journal.forget(topics, notes)
            finally:
                journal.close(shrink=True)
        for folder in map(archive.topic_folder, topics):
            for path in folder.glob("*.parquet*"):  # before the entry, by which the next call would find them
                path.unlink()
            shutil.rmtree(folder)
        return dropped, size_before - _size_bytes(archive.folder)


@contextlib.contextmanager
def _alone(campaign: Campaign) -> Iterator[None]:
    if remote := [name for name in campaign.file.hub.remote if name.startswith("worker-")]:
        raise UserError(
            f"{campaign.path}: nothing is dropped, since '{remote[0]}' runs on another PC and would bring the old "
            "revisions back. This command needs all workers on this PC."
        )
    refusal = f"{campaign.data_dir} is in use. Stop the campaign, drop the old revisions, and start it again."
    with holding(campaign.data_dir, "supervisor", 1, refusal):
        nodes = ["hub", "archive", *(path.stem for path in _worker_spools(campaign))]
        if any(is_held(campaign.data_dir, name) for name in nodes):
            raise UserError(refusal)
        yield


def _worker_spools(campaign: Campaign) -> list[Path]:
    pattern = spool_path(campaign.data_dir, "worker-*")
    return sorted(pattern.parent.glob(pattern.name))


def _size_bytes(folder: Path) -> int:
    return sum(path.stat().st_size for path in folder.glob("*/*/*") if path.is_file())
