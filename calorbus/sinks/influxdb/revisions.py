"""Keeps the results in InfluxDB to those of the present revisions.

The sink's position says what the server should hold. After a restore from a backup, the server has seen a future that
the position knows nothing of, so the server is asked. Where the login may only write, a data folder that has been
copied is taken for a restored one. Measured rows are never deleted.
"""

import time
from collections import defaultdict
from pathlib import Path
from typing import Any

from calorbus.api import Stream
from calorbus.api.clock import NEVER
from calorbus.sinks.influxdb import for_dashboards, lines
from calorbus.sinks.influxdb.server import Server, quoted

LastTimes = dict[tuple[str, str], int]
"""The time of a stream's last point, by its tags `revision` and `rewind`."""


def identity_of(stream: Stream) -> str:
    """The same for all its revisions."""
    return f"{stream.cell}/{stream.name}/{stream.part}"


def _mark_of(path: Path) -> list[int]:
    """What no copy of the file has."""
    return [(status := path.stat()).st_ino % 2**63, status.st_ctime_ns] if path.exists() else []


class Revisions:
    """Each start of a revision is announced in `lines.REVISIONS`, with a time that the position keeps too."""

    def __init__(self, server: Server, campaign: str, position: dict[str, Any], stamp: Path) -> None:
        """`stamp` is a file of its own in the data folder."""
        self._server, self._campaign, self._position, self._stamp = server, campaign, position, stamp
        self._revisions: dict[str, int] = position["revisions"]
        self._started_ns: dict[str, int] = position.setdefault("started_ns", {})
        cells = {identity.split("/")[0] for identity in position["streams"]}
        self.since_ns: dict[str, int] = position.setdefault("since_ns", dict.fromkeys(cells, NEVER))
        """When each cell's rows begin. Results that end before are an earlier experiment's, and are left alone."""
        self._revised = {identity.split("/")[1] for identity in self._revisions}
        self._last_times: dict[str, dict[str, LastTimes]] = {}
        self._settled: dict[str, int] = {}
        self._settled_cells: set[str] = set()
        found = self._ask('last("revision") AS "revision", last("started_ns") AS "started_ns"', lines.REVISIONS)
        self._can_ask = found is not None
        self._announced = {
            f"{tags['cell']}/{tags['stream']}/{tags['part']}": values
            for tags, values in found or ()
            if tags["cell"] and tags["stream"]
        }
        if not self._can_ask and position.get("stamp") not in (None, _mark_of(stamp)):
            self._revisions.clear()

    def _ask(self, fields: str, measurement: str, more: str = "stream") -> list[tuple[Any, Any]] | None:
        campaign = quoted(self._campaign, "'")
        return self._server.select(fields, measurement, f'WHERE "campaign" = {campaign} GROUP BY cell, part, {more}')

    def is_settled(self, stream: Stream) -> bool:
        """Whether the server is ready for the stream's next rows."""
        return self._settled.get(identity_of(stream), 0) == stream.revision

    def goes_on(self, stream: Stream) -> bool:
        """Whether the server has the rows of this revision that the position accounts for."""
        identity = identity_of(stream)
        if self._revisions.get(identity) != stream.revision:
            return False
        announced = None if identity in self._settled else self._announced.get(identity)
        if announced is None:
            return True
        is_same_start = announced["started_ns"] == self._started_ns.get(identity)
        return is_same_start and announced["revision"] in (None, stream.revision)

    def announcement(self, stream: Stream) -> bytes:
        """The line that starts a revision, and tells the dashboards to hide the others."""
        identity, now_ns = identity_of(stream), time.time_ns()
        tags = {**lines.stream_tags(self._campaign, stream), "revision": "", "stream": stream.name}
        self._started_ns[identity], fields = now_ns, f"started_ns={now_ns}i"
        if not stream.part:
            others = {*range(stream.revision), *self._known_revisions(identity)} - {stream.revision}
            fields += f',revision={stream.revision}i,replaced="{"|".join(map(str, sorted(others)))}"'
        return lines.series(lines.REVISIONS, tags) + f" {fields} {now_ns}".encode()

    def _known_revisions(self, identity: str) -> range:
        """Up to the highest that the position or the server knows of."""
        announced = self._announced.get(identity, {}).get("revision") or 0
        return range(1, max(self._revisions.get(identity, 0), announced) + 1)

    def start(self, stream: Stream) -> bool:
        """Make room for a revision's first row. False if the rows of another could not be deleted."""
        identity = identity_of(stream)
        known = self._revisions.get(identity, 0)
        if known or self._can_ask:
            others = self._known_revisions(identity) if known > stream.revision else range(known, stream.revision)
            is_deleted = not known or all(self._delete(identity, {"revision": str(other)}) for other in others)
            is_deleted &= self._delete_beyond(identity, stream.revision, [])
        else:
            is_deleted = self._delete(identity, {}, self.since_ns[stream.cell])
        if not self._can_ask:  # a new file each time, so that a restore has to copy it
            self._stamp.parent.mkdir(parents=True, exist_ok=True)
            self._stamp.unlink(missing_ok=True)
            self._stamp.write_text(str(time.time_ns()), encoding="utf-8")
            self._position["stamp"] = _mark_of(self._stamp)
        self._revisions[identity] = self._settled[identity] = stream.revision
        self._revised.add(stream.name)
        self._settled_cells.add(stream.cell)
        return is_deleted or not (known or identity in self._announced)  # else there may have been nothing to delete

    def resume(self, stream: Stream, latest: list[list[int]]) -> None:
        """Make room for the rows after `latest`, which has each series' last true and last stored time."""
        self._delete_beyond(identity_of(stream), stream.revision, latest)
        self._settled[identity_of(stream)] = stream.revision
        self._settled_cells.add(stream.cell)

    def delete_unknown(self) -> None:
        """Delete the results that only an abandoned future had. A cell's results enter the catalogue together."""
        for identity in list(self._announced):
            if identity.split("/")[0] in self._settled_cells and identity not in self._revisions:
                self._delete_beyond(identity, 0, [])
                del self._announced[identity]
        self._settled_cells = set()

    def _delete_beyond(self, identity: str, revision: int, latest: list[list[int]]) -> bool:
        since_ns, is_deleted = self.since_ns[identity.split("/")[0]], True
        held = self._held(identity)
        for other in {other for (other, _), last_ns in held.items() if last_ns >= since_ns} - {str(revision)}:
            is_deleted &= self._delete(identity, {"revision": other})
        for (other, rewind), last_ns in held.items():
            number = int(rewind or 0)
            from_ns = latest[number][1] + 1 if number < len(latest) else since_ns
            if other == str(revision) and last_ns >= from_ns:
                self._delete(identity, {"revision": other, "rewind": rewind}, from_ns)
        return is_deleted

    def _held(self, identity: str) -> LastTimes:
        """What the server had of a stream before this sink wrote to it."""
        name = identity.split("/")[1]
        if self._can_ask and name not in self._last_times:
            by_identity = self._last_times[name] = defaultdict(dict)
            for tags, values in self._ask("*", name, "revision, rewind ORDER BY time DESC LIMIT 1") or ():
                if tags["revision"]:
                    series = tags["revision"], tags["rewind"]
                    by_identity[f"{tags['cell']}/{name}/{tags['part']}"][series] = values["time"]
        return self._last_times.get(name, {}).pop(identity, {})

    def _delete(self, identity: str, tags: dict[str, str], from_ns: int = NEVER) -> bool:
        cell, name, part = identity.split("/")
        tags = {"campaign": self._campaign, "cell": cell, "part": part, **tags}
        return self._server.delete(name, {key: value for key, value in tags.items() if value}, from_ns)

    def newest_revisions(self) -> list[bytes]:
        """The lines that tell the dashboards of all cells' revisions, for the streams where that has changed."""
        found: list[bytes] = []
        for name in sorted(self._revised):
            ending = f"/{name}/"
            own = {key.removesuffix(ending): number for key, number in self._revisions.items() if key.endswith(ending)}
            found += for_dashboards.newest_revisions(self._campaign, name, own)
        self._revised = set()
        return found
