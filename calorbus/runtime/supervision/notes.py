"""Lab notes. They are events, and go through the hub like all rows, so that the archive and every sink get them."""

import contextlib
import threading
import time
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from datetime import datetime

from calorbus.api import Block, UserError, now_ns
from calorbus.api.plugin import Event
from calorbus.bus.direct import ArchiveStore, StoreFailure
from calorbus.bus.link import HubAway, Link, Refused
from calorbus.bus.publisher import Publisher
from calorbus.bus.store import archive_in
from calorbus.runtime.campaign.campaign import Campaign
from calorbus.runtime.campaign.folder import BATCH, is_held, spool_path
from calorbus.runtime.campaign.node_specs import node_specs
from calorbus.runtime.campaign.text import suggest
from calorbus.runtime.events import NOTE, SYSTEM, event_rows, event_stream
from calorbus.runtime.nodes.node import holding
from calorbus.runtime.supervision.supervisor import supervise

_MOST_CHARS = 2000
_CLOCK_SLACK_NS = 300 * 10**9
_PATIENCE_S = 30.0
_LOOK_S = 0.1


def new_note(campaign: Campaign, text: str, cell: str | None = None, at: str | None = None) -> Event:
    """A checked note on a cell, or on the whole campaign. `at` is ISO text, in this PC's zone if it names none."""
    text = "\n".join(text.strip().splitlines())
    if not text:
        raise UserError('The note is empty. Give its text in quotes, such as "Chamber door opened".')
    if len(text) > _MOST_CHARS:
        raise UserError(f"The note has {len(text):,} characters, and the most is {_MOST_CHARS:,}. Split it.")
    if cell is not None and cell not in campaign.cells:
        raise UserError(f"{campaign.path}: there is no cell '{cell}'. {suggest(cell, campaign.cells, 'cells')}")
    return Event(now_ns() if at is None else _time_ns(at), "info", text, cell or SYSTEM, NOTE)


def _time_ns(text: str) -> int:
    try:
        time_ns = round(datetime.fromisoformat(text.strip()).timestamp() * 1e6) * 1000
    except (ValueError, OverflowError, OSError):
        fix = "Write it like 2026-03-01T14:30 for this PC's zone, or 2026-03-01T13:30Z for UTC."
        raise UserError(f"--at {text} is not a date and time. {fix}") from None
    if not 0 <= time_ns <= now_ns() + _CLOCK_SLACK_NS:
        raise UserError(f"--at {text} is {'before 1970' if time_ns < 0 else 'in the future'}. Check the date and zone.")
    return time_ns


def store_note(campaign: Campaign, note: Event) -> list[str]:
    """Store a note. Returns the sinks of a stopped campaign that could not take it; they get it in the next run."""
    busy = f"Another note is being stored in {campaign.data_dir}. Try again."
    with holding(campaign.data_dir, NOTE, 3 * _PATIENCE_S, busy):
        if is_held(campaign.data_dir, BATCH):
            _archive(campaign, note)
            return list(campaign.sinks)
        if _is_running(campaign):
            _publish(campaign, note)
            return []
        with _storing_nodes(campaign) as run:
            topic, end_row = _publish(campaign, note, run)
            return _wait_for_sinks(campaign, topic, end_row)


def _archive(campaign: Campaign, note: Event) -> None:
    """A batch run has no hub. It leaves the topics of notes alone, so they can be written beside it."""
    stream, data_dir = event_stream(note.cell or SYSTEM, NOTE), campaign.data_dir
    try:
        with contextlib.closing(ArchiveStore(archive_in(data_dir), spool_path(data_dir, NOTE))) as store:
            store.declare(stream)
            store.follow_hub([stream.topic], 0)
            if store.spool.end_row(stream.topic) > store.next_row(stream.topic):
                raise UserError(f"{campaign.path}: an earlier note waits for a hub. Try again after this run.")
            store.commit([Block(stream.topic, store.next_row(stream.topic), event_rows([note], NOTE))])
            store.flush()
    except StoreFailure as failure:
        raise UserError(f"{campaign.path}: the note is not stored: {failure.__cause__}") from None


def _is_running(campaign: Campaign) -> bool:
    """A hub whose archive is on another PC counts as running: a note must not start a second one here."""
    is_remote = campaign.hub.fixed is not None and not campaign.hub.is_home
    if is_remote or is_held(campaign.data_dir, "supervisor") or is_held(campaign.data_dir, "hub"):
        return True
    with contextlib.suppress(HubAway, Refused), Link(campaign.hub, timeout_s=2) as link:
        return bool(link.request("heads"))
    return False


@contextlib.contextmanager
def _storing_nodes(campaign: Campaign) -> Iterator[Future[bool]]:
    """Run the hub, the archive and the sinks. No instrument is read, and nothing is computed."""
    specs = [spec for spec in node_specs(campaign) if spec.kind in ("hub", "archive", "sink")]
    stop = threading.Event()
    with ThreadPoolExecutor(1) as pool:
        try:
            yield pool.submit(supervise, campaign, specs, stop)
        finally:
            stop.set()


def _publish(campaign: Campaign, note: Event, run: Future[bool] | None = None) -> tuple[str, int]:
    """Returns the note's topic, and how many rows that now has."""
    stream = event_stream(note.cell or SYSTEM, NOTE)
    publisher = Publisher(campaign.hub, spool_path(campaign.data_dir, NOTE))
    try:
        publisher.declare(stream)
        give_up_s = time.monotonic() + _PATIENCE_S
        while not publisher.follow_hub([stream.topic], _LOOK_S):  # notes may have come from other PCs too
            if run and run.done():
                run.result()  # raises what stopped it
            if time.monotonic() > give_up_s:
                problem = publisher.problem or "the hub does not answer"
                raise UserError(f"{campaign.path}: the note is not stored: {problem}. See `calorbus status`.")
        publisher.publish(stream.topic, event_rows([note], NOTE))
        give_up_s = time.monotonic() + _PATIENCE_S
        while not publisher.flush(_LOOK_S):  # another PC's note may hold the topic for a moment
            if time.monotonic() > give_up_s:
                fix = "This PC keeps it, and sends it with the next note."
                raise UserError(f"{campaign.path}: the hub has not confirmed the note: {publisher.problem}. {fix}")
            time.sleep(_LOOK_S)
        return stream.topic, publisher.next_row(stream.topic)
    finally:
        publisher.close(timeout_s=0)
        with contextlib.suppress(HubAway, Refused), Link(campaign.hub, timeout_s=2) as link:
            link.request("release", writer=publisher.name)  # so that another PC's note need not wait


def _wait_for_sinks(campaign: Campaign, topic: str, end_row: int) -> list[str]:
    """Returns those that fail, or take too long."""
    lacking = list(campaign.sinks)
    give_up_s = time.monotonic() + _PATIENCE_S
    with contextlib.suppress(HubAway), Link(campaign.hub) as link:
        while time.monotonic() < give_up_s:
            nodes = link.status()["nodes"]
            reports = {sink: nodes.get(f"sink-{sink}", {}) for sink in lacking}
            lacking = [
                sink
                for sink, report in reports.items()
                if report.get("cursors", {}).get(topic, 0) < end_row and topic not in report.get("unwanted", ())
            ]
            trying = [sink for sink in lacking if reports[sink].get("state") not in ("retrying", "failed")]
            # The archive writes its last rows as it stops, but it must have started first.
            if "archive" in nodes and all(f"sink-{sink}" in campaign.file.hub.remote for sink in trying):
                break
            time.sleep(_LOOK_S)
    return lacking
