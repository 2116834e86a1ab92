"""Keeps every stream in InfluxDB."""

import contextlib
import copy
import time
from collections.abc import Mapping
from typing import Any

from calorbus import api
from calorbus.api import Block, Rows, Stream
from calorbus.sinks.influxdb import averaging, for_dashboards, lines, slots
from calorbus.sinks.influxdb.delivery import BATCH_BYTES, Delivery, Refused
from calorbus.sinks.influxdb.revisions import Revisions, identity_of
from calorbus.sinks.influxdb.server import Server
from calorbus.sinks.influxdb.settings import InfluxSettings

_REPORT_EVERY_S = 600.0
_DECLARED_WITHIN_S = 60.0
_PIECE_VALUES = 1 << 17
_BY_THE_PCS_CLOCK = ("events", "alarms")


class InfluxDB(api.Sink):
    """Writes each stream to InfluxDB 1.x, 2.x or 3, as a measurement tagged `campaign` and `cell`."""

    name = "influxdb"
    Settings = InfluxSettings
    _connected = False

    def destination(self) -> str:
        return f"{self.settings.url} {self.settings.bucket} {self.campaign_name}"

    def open(self) -> None:
        self.position = self.position or {"streams": {}, "revisions": {}, "refused_bytes": 0}
        self._had_rows = bool(self.position["streams"])
        self._lines: list[bytes] = []
        self._bytes = self._unreported_rows = 0
        self._opened_s, self._report_due_s = time.monotonic(), 0.0
        self._unseen = set(self.settings.average_s)
        self._unsettled: dict[str, dict[str, Stream]] = {}
        """By cell, the results that wait to learn when the cell's rows begin."""
        self._refused_path = self.folder / "refused.lp"
        with contextlib.suppress(FileNotFoundError), self._refused_path.open("r+b") as file:
            # What came after the stored cursors is about to be sent again.
            file.truncate(min(self.position["refused_bytes"], file.seek(0, 2)))
        self._server, self._connected = Server(self.settings), True
        self._server.identify()
        self._server.check_access()
        self._delivery = Delivery(self._server, lines.series(lines.PROBES, {"campaign": self.campaign_name}))
        self._revisions = Revisions(self._server, self.campaign_name, self.position, self.folder / "stamp")

    def close(self) -> None:
        if self._connected:
            self._server.close()

    def wants(self, stream: Stream) -> bool:
        if self._connected:
            self._unseen.discard(stream.name)
        return True

    def begin_revision(self, stream: Stream) -> bool:
        if not stream.revision:
            return True
        goes_on = self._revisions.goes_on(stream)
        self._unsettled.setdefault(stream.cell, {})[identity_of(stream)] = stream
        return goes_on

    def _settle_all(self) -> None:
        for cell in self._unsettled.keys() & self._revisions.since_ns.keys():
            self._settle(cell)

    def _settle(self, cell: str) -> None:
        """Leave on the server, of each of the cell's results, only the rows that the position accounts for."""
        streams = self._unsettled.pop(cell).values()
        starting = [stream for stream in streams if not self._revisions.goes_on(stream)]
        if starting:  # first, so that the dashboards hide the other revisions, and a crash leads to a new start
            self._lines += map(self._revisions.announcement, starting)
            self._send()
        for stream in streams:
            if stream not in starting:
                self._revisions.resume(stream, self._state(stream)["latest"])
                continue
            self.position["streams"].pop(identity_of(stream), None)
            if not self._revisions.start(stream) and not stream.part:
                self.event(
                    "warning",
                    f"'{stream.name}' of cell {stream.cell} is computed again, but {self._server.name} cannot or may "
                    "not delete the earlier rows. The dashboards hide them; "
                    f"in your own queries, add: \"revision\" = '{stream.revision}'",
                    code="revision_not_deleted",
                )

    def write(self, stream: Stream, block: Block) -> None:
        if len(block.rows) and (stream.revision or stream.name not in _BY_THE_PCS_CLOCK):
            self._revisions.since_ns.setdefault(stream.cell, int(block.rows.time_ns[0]))
        if not self._revisions.is_settled(stream):
            self.begin_revision(stream)
        if stream.cell in self._unsettled and stream.cell in self._revisions.since_ns:
            self._settle(stream.cell)
        state, rows = self._state(stream), for_dashboards.with_notes_as_html(stream, block.rows)
        width_s = self.settings.average_s.get(stream.name)
        if width_s and len(rows) and not any(field.key for field in stream.fields):
            rows, state["open"] = averaging.average(rows, round(width_s * 1e9), state["open"])
        elif state["open"] and len(rows):
            self._add(stream, averaging.means(state["open"]), state["latest"])
            state["open"] = None
        self._add(stream, rows, state["latest"])

    def ended(self, streams: Mapping[Stream, int]) -> None:
        self._settle_all()
        for stream in streams:
            if (state := self._state(stream))["open"]:
                # It stays open: should the stream go on after all, the full mean takes this one's place.
                self._add(stream, averaging.means(state["open"]), copy.deepcopy(state["latest"]))

    def flush(self) -> None:
        self._settle_all()  # a revision may never get a row
        self._revisions.delete_unknown()
        self._send()
        if self.position["refused_bytes"] and not self._refused_path.exists():
            self.position["refused_bytes"] = 0
            self.event("info", f"{self._refused_path} has been dealt with.", code="rows_refused_ok")
        if self._server.created and self._had_rows:
            lost = f"'{self.settings.bucket}' had gone from {self._server.name}, and was created again"
            fix = f"To fill it from the first row, rename the table [sinks.{self.sink_name}]."
            self.event("warning", f"{lost}. {fix}", code="bucket_created_again")
        self._server.created, self._had_rows = False, True
        if self._unseen and time.monotonic() - self._opened_s > _DECLARED_WITHIN_S:
            unseen = ", ".join(sorted(self._unseen))
            self.event("warning", f"average_s names no stream of this campaign: {unseen}.", code="unknown_stream")
            self._unseen = set()

    def what_is_missing(self) -> str:
        if not (self.position and self.position["refused_bytes"]):
            return ""
        return f"{self._server.name} has refused rows. {self._what_to_do()}"

    def _what_to_do(self) -> str:
        return (
            f"They are in the archive, and in {self._refused_path} with the server's reasons. The other rows are "
            "stored. Mend the cause and load that file with `influx write`, or do without; then delete the file."
        )

    def _state(self, stream: Stream) -> dict[str, Any]:
        return self.position["streams"].setdefault(identity_of(stream), {"latest": [], "open": None})

    def _add(self, stream: Stream, rows: Rows, latest: list[list[int]]) -> None:
        tags = lines.stream_tags(self.campaign_name, stream)
        piece_rows = _PIECE_VALUES // (1 + len(rows.columns)) + 1
        for start in range(0, len(rows), piece_rows):
            for rewind, piece, stored_ns in slots.place(rows[start : start + piece_rows], latest):
                encoded = lines.encode(stream, tags | {"rewind": str(rewind or "")}, piece, stored_ns)
                self._lines += encoded
                self._bytes += sum(map(len, encoded))
            if self._bytes >= BATCH_BYTES:
                self._send()

    def _send(self) -> None:
        self._lines += self._revisions.newest_revisions()
        if refused := self._delivery.send(self._lines):
            self._set_aside(refused)
        self._lines, self._bytes = [], 0

    def _set_aside(self, refused: list[Refused]) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)
        with self._refused_path.open("ab") as file:
            for reason, some in refused:
                file.write(b"\n".join([f"# {reason}".encode(), *some, b""]))
            self.position["refused_bytes"] = file.tell()
        self._unreported_rows += sum(len(some) for _, some in refused)
        if time.monotonic() >= self._report_due_s:  # the report is a row too, and may be refused in its turn
            reason, (first, *_) = refused[0]
            self.event(
                "error",
                f"InfluxDB will not take {self._unreported_rows:,} of the rows, such as one of "
                f"'{first.partition(b',')[0].decode()}' ({reason}). {self._what_to_do()}",
                code="rows_refused",
            )
            self._unreported_rows, self._report_due_s = 0, time.monotonic() + _REPORT_EVERY_S
