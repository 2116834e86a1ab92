"""The file source, driven as its host drives it."""

import numpy as np
import pytest

from calorbus.api import RetryLater, Rows, UserError
from calorbus.plugins.files.source import FileSource
from calorbus.runtime import checkpoint


class Follower:
    """Each `look` is a restart: a new source, from the position as it was stored."""

    def __init__(self, path, **settings):
        self.settings = FileSource.Settings(**{"path": path, "cell": "A", **settings})
        self.saved, self.events, self.parts = checkpoint.dump(None), [], {}

    def look(self, *, until_done=False):
        source = FileSource(self.settings, "file", until_done=until_done)
        source.position = checkpoint.load(self.saved)
        try:
            source.streams()
            while not source.finished:
                batches = list(source.read())
                streams = {stream.cell: stream for stream in source.streams()}
                for cell, rows, _ in batches:
                    self.parts.setdefault(cell, []).append(streams[cell].conform(rows))
                self.events += source.take_events()
                before, self.saved = self.saved, checkpoint.dump(source.position)
                if not batches and before == self.saved and not until_done:
                    break
        except RetryLater:
            if until_done:
                raise
        return self

    def of(self, cell):
        return Rows.concat(self.parts.get(cell, []))

    @property
    def rows(self):
        return self.of("A")

    @property
    def seconds(self):
        return ((self.rows.time_ns - self.rows.time_ns[0]) / 1e9).tolist()

    def said(self, level=None):
        return "\n".join(event.message for event in self.events if level in (None, event.level))


def load(path, **settings):
    return Follower(path, **settings).look(until_done=True)


def refusal(path, **settings):
    with pytest.raises(UserError) as caught:
        load(path, **settings)
    return str(caught.value)


def assert_same(rows, expected):
    assert rows.columns.keys() == expected.columns.keys()
    np.testing.assert_array_equal(rows.time_ns, expected.time_ns)
    for name in expected.columns:
        np.testing.assert_array_equal(rows[name], expected[name], err_msg=name)


def utc_ns(text):
    return int(np.datetime64(text, "ns").astype(np.int64))
