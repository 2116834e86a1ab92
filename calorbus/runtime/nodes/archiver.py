"""Moves rows from the journal to the Parquet archive. The journal is durable, so this can take its time."""

import time
from collections.abc import Collection, Iterator

from calorbus.bus.archive import FILE_VALUES, DamagedFile
from calorbus.bus.link import HubAway, Link, Refused
from calorbus.bus.reports import HubStatus
from calorbus.bus.rows import Block, joined
from calorbus.bus.store import Store, archive_in
from calorbus.bus.streams import MAX_FIELDS
from calorbus.errors import UserError
from calorbus.runtime.events import EventLog
from calorbus.runtime.faults import describe
from calorbus.runtime.monitoring.size import status_rest_s
from calorbus.runtime.nodes.node import Node

_EVERY_S = 300.0
_ENOUGH_VALUES = FILE_VALUES // 2
"""Two files with more than this are never merged, so a backlog is written only once."""
_MOST_BYTES = 6 * FILE_VALUES
"""Of one append: three quarters of a full file."""
_FEW_ROWS = _ENOUGH_VALUES // MAX_FIELDS
_TRIMMED_AT_ONCE = 50
"""Topics. The hub serves nobody else while it trims."""
_WORTH_A_SPARE_BYTES = 32 << 10


def run_archiver(node: Node) -> None:
    """Archive until the node is stopped, and then all that is left."""
    node.give_way()
    with Link(node.campaign.hub) as link:
        archiver = Archiver(node, link)
        while not node.stopping.is_set():
            status = None
            try:
                status = link.status()
                archiver.round(status)
                node.report("running")
            except HubAway:
                node.beat()
            except (OSError, UserError) as error:
                node.report("retrying", describe(error))
            node.pause(max(0.2 if node.until_done else 0.5, status_rest_s(status)))
        archiver.finish()


class Archiver:
    """A topic that has ended or fallen quiet is *put away*: archived whole, so that its rows can leave the journal."""

    def __init__(self, node: Node, link: Link) -> None:
        self._node, self._link = node, link
        self._swept_s = -_EVERY_S  # sweep at once: after a power cut, the journal may be the only copy of its rows
        self._put_away: dict[str, int] = {}
        self._stops_without_hub = False
        self._widths: dict[str, int] = {}

    def round(self, status: HubStatus) -> None:
        """Archive the topics that are due."""
        heads = status["heads"]
        is_sweep = time.monotonic() - self._swept_s >= _EVERY_S
        waiting = ((topic, head - status["archived"][topic]) for topic, head in heads.items())
        due = {topic for topic, rows in waiting if rows > 0 and (is_sweep or self._fill_a_file(topic, rows))}
        due |= heads.keys() & status["awaited"]
        resting = set(status["ended"])
        if is_sweep:
            due |= status["missing_rows"].keys()
            resting |= {topic for topic, quiet_s in status["quiet_s"].items() if quiet_s >= _EVERY_S}
        resting -= {t for t in resting if self._put_away.get(t, 0) == status["archived"][t] == heads[t]}
        self._archive(due | resting, resting)
        self._put_away |= {topic: heads[topic] for topic in resting}
        if is_sweep:
            self._swept_s = time.monotonic()

    def _fill_a_file(self, topic: str, rows: int) -> bool:
        if rows < _FEW_ROWS:
            return False
        if topic not in self._widths:
            stream = archive_in(self._node.campaign.data_dir).stream(topic)
            self._widths[topic] = 1 + len(stream.fields) if stream else MAX_FIELDS
        return rows * self._widths[topic] > _ENOUGH_VALUES

    def finish(self) -> None:
        """Archive everything, and put away the revisions that newer ones have replaced."""
        with Store(self._node.campaign.data_dir) as store:
            topics = set(store.journalled_topics())
            replaced = topics - {stream.topic for stream in store.streams()}
        self._archive(topics, replaced)

    def _archive(self, topics: Collection[str], resting: Collection[str]) -> None:
        if not topics:
            return
        node = self._node
        with Store(node.campaign.data_dir) as store:
            # In the journal's order, a trim rewrites each of its pages about once, and not once for each topic in it.
            places = {topic: place for place, topic in enumerate(store.journalled_topics())}
            ordered = sorted(topics, key=lambda topic: places.get(topic, -1))
            for start in range(0, len(ordered), _TRIMMED_AT_ONCE):
                started_s, batch = time.thread_time(), ordered[start : start + _TRIMMED_AT_ONCE]
                spared = [topic for topic in batch if self._archive_topic(store, topic, is_resting=topic in resting)]
                self._trim(batch, spared)
                if start + len(batch) < len(ordered) and not node.until_done:
                    node.pause(time.thread_time() - started_s)  # a long sweep leaves half a core to the readings

    def _archive_topic(self, store: Store, topic: str, *, is_resting: bool) -> bool:
        """True if the topic's newest file now has a spare copy."""
        node = self._node
        try:
            _append_new_rows(node, store, topic)
            if is_resting and store.journal_holds(topic, _WORTH_A_SPARE_BYTES):
                store.archive.keep_spare(topic)
                return True
        except DamagedFile as damage:
            message = store.archive.set_aside(damage.path)
            EventLog(node.publisher, node.name).add("error", message, "damaged_file")
            _append_new_rows(node, store, topic)
        return False

    def _trim(self, topics: list[str], spared: list[str]) -> None:
        if self._stops_without_hub:
            return
        try:
            self._link.request("trim", topics=topics, spared=spared)
        except Refused:
            pass
        except HubAway:
            if not self._node.stopping.is_set():
                raise
            self._stops_without_hub = True


def _append_new_rows(node: Node, store: Store, topic: str) -> None:
    """Archive what only the journal has: its newest rows, and any of a file that was lost."""
    archive = store.archive
    for gap in [*archive.gaps(topic), range(archive.end_row(topic), store.end_row(topic))]:
        for block in joined(_blocks_in(store, topic, gap), _MOST_BYTES):
            archive.append(block)
            node.beat()


def _blocks_in(store: Store, topic: str, rows: range) -> Iterator[Block]:
    for block in store.blocks(topic, rows.start) if rows else ():
        if block.first_row >= rows.stop:
            return
        yield Block(topic, block.first_row, block.rows[: rows.stop - block.first_row])
