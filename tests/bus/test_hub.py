import socket

import numpy as np
import pytest
import zmq

from calorbus.api import Block, Stream
from calorbus.bus import wire
from calorbus.bus.keys import ClientKey, KeyFolder
from calorbus.bus.link import HubAddress, HubAway, Link, Refused
from calorbus.bus.publisher import Publisher
from calorbus.bus.store import archive_in
from calorbus.errors import UserError
from tests.support.hub import COUNTS, counts, fetch_all, running_hub
from tests.support.processes import free_port, stored, wait_for

TOPIC = COUNTS.topic


@pytest.fixture
def address(tmp_path):
    return HubAddress(tmp_path)


@pytest.fixture
def publisher(address):
    publisher = Publisher(address, address.data_dir / "spool.sqlite")
    publisher.declare(COUNTS)
    yield publisher
    publisher.close(0)


def send(link, start, stop, believed_head=0):
    frames = [TOPIC.encode(), wire.encode(Block(TOPIC, start, counts(start, stop)))]
    return link.request("publish", frames, heads={TOPIC: believed_head})["heads"][TOPIC]


def test_repeats_are_dropped_and_gaps_are_seen(address):
    with running_hub(address) as hub, Link(address) as link:
        link.request("declare", streams=[COUNTS.to_plain()])
        assert [send(link, 0, 10), send(link, 0, 10), send(link, 5, 15)] == [10, 10, 15]
        assert send(link, 20, 25, believed_head=20) == 15  # the publisher is told to go back
        assert send(link, 20, 25, believed_head=15) == 25  # it knows, and has nothing earlier
        assert fetch_all(address)["n_V"].tolist() == [*range(15), *range(20, 25)]
        assert link.request("status")["missing_rows"] == {TOPIC: 5}
        assert "never reached the hub" in hub.ledger.notices[0].message


def test_rows_wait_in_the_spool_while_the_hub_is_away_and_across_a_restart(address):
    first = Publisher(address, address.data_dir / "spool.sqlite")
    first.declare(COUNTS)
    first.publish(TOPIC, counts(0, 500_000))
    assert not first.flush(0.3)
    first.close(0)
    second = Publisher(address, address.data_dir / "spool.sqlite")
    second.publish(TOPIC, counts(500_000, 500_010))
    with running_hub(address):
        assert second.flush(60)
        second.close()
        np.testing.assert_array_equal(fetch_all(address)["n_V"], np.arange(500_010))


@pytest.mark.parametrize("tear", ["cut", "zeroed", "noise"])
def test_a_torn_journal_is_set_aside_and_filled_again(address, publisher, tear):
    with running_hub(address):
        for start in range(0, 30_000, 10_000):
            publisher.publish(TOPIC, counts(start, start + 10_000))
            assert publisher.flush(60)
    journal = address.data_dir / "journal.sqlite"
    data = journal.read_bytes()
    middle = len(data) // 2 + 1000
    journal.write_bytes(
        {"cut": data[:middle], "zeroed": data[:middle] + bytes(99) + data[middle + 99 :], "noise": b"?" * 999}[tear]
    )
    with running_hub(address) as hub:
        assert "journal was damaged" in hub.ledger.notices[0].message
        wait_for(lambda: hub.ledger.heads[TOPIC] == 30_000)
        np.testing.assert_array_equal(fetch_all(address)["n_V"], np.arange(30_000))
    assert list(address.data_dir.glob("_damaged-*"))


def test_a_consumer_that_is_behind_the_journal_reads_the_archive(address, publisher):
    with running_hub(address) as hub, Link(address) as link:
        for start in range(0, 400, 100):
            publisher.publish(TOPIC, counts(start, start + 100))
            assert publisher.flush(60)
            if start < 300:
                archive_in(address.data_dir).append(Block(TOPIC, start, counts(start, start + 100)))
                link.request("trim", topics=[TOPIC])
        assert hub.ledger.journal.read(TOPIC, 0, 1)[0].first_row == 200
        assert fetch_all(address, row=50)["n_V"].tolist() == list(range(50, 400))
        assert stored(address.data_dir, "A1", "counts")["n_V"].tolist() == list(range(400))


def test_single_rows_and_blocks_keep_their_order(address, publisher):
    with running_hub(address):
        for start in range(0, 3000, 3):
            publisher.publish_row(TOPIC, start * 10**9, {"n_V": start})
            publisher.publish(TOPIC, counts(start + 1, start + 2))
            publisher.publish_row(TOPIC, (start + 2) * 10**9, {"n_V": start + 2})
        with pytest.raises(TypeError):
            publisher.publish_row(TOPIC, 0, {"n_V": "text"})
        assert publisher.flush(60)
        rows = fetch_all(address)
    assert rows["n_V"].tolist() == (rows.time_ns // 10**9).tolist() == list(range(3000))


def test_a_topic_keeps_one_writer(address):
    with running_hub(address), Link(address) as link:
        link.request("declare", streams=[COUNTS.to_plain()])
        with pytest.raises(Refused, match="written by 'test'"):
            link.request("declare", streams=[Stream("A1", "counts", COUNTS.fields, writer="other").to_plain()])


def test_another_campaigns_hub_on_the_remembered_port_gets_nothing(address, tmp_path):
    with running_hub(address):
        port = address.advertised()["address"]
    with running_hub(HubAddress(tmp_path / "other", port)) as other, Link(address) as link:
        with pytest.raises(HubAway):
            link.request("declare", streams=[COUNTS.to_plain()])
        assert not other.ledger.streams


def test_stray_bytes_and_malformed_requests_harm_nothing(address, publisher):
    random, deep = np.random.default_rng(0), []
    for _ in range(200):
        deep = [deep]
    odd = [
        None,
        1,
        -(2**63),
        1e308,
        "x",
        "../..",
        b"x",
        [],
        {},
        [[]],
        {"a": {}},
        {TOPIC: "x"},
        {TOPIC: 2**64 - 1},
        deep,
    ]
    keys = ["streams", "heads", "cursors", "max_bytes", "topics", "node", "report", "since"]
    with running_hub(address), Link(address) as link:
        for role in ("address", "feed"):
            with socket.create_connection(("127.0.0.1", int(address.advertised()[role].rpartition(":")[2]))) as stray:
                stray.sendall(b"GET / HTTP/1.1\r\n\r\n" + random.bytes(2000))
        refusals = 0
        for op in ["declare", "publish", "catalogue", "fetch", "trim", "report", "nonsense"] * 60:
            arguments = {key: odd[random.integers(len(odd))] for key in keys}
            entry = COUNTS.to_plain() | {
                random.choice(["cell", "name", "part", "fields", "provenance"]): arguments["since"]
            }
            arguments["streams"] = [entry | {"name": "fuzz"}] if random.random() < 0.5 else arguments["streams"]
            try:
                link.request(op, [TOPIC.encode(), random.bytes(20)], **arguments)
            except Refused:
                refusals += 1
            link.request("status")
        assert refusals > 300
        publisher.publish(TOPIC, counts(0, 3))
        assert publisher.flush(60)
        assert fetch_all(address)["n_V"].tolist() == [0, 1, 2]
    assert [path.name for path in address.data_dir.iterdir() if path.is_dir()] == ["archive"]


def hears_feed(endpoint, publisher, key=None, tries=40):
    with zmq.Context() as context, context.socket(zmq.SUB) as listener:
        listener.linger = 0
        if key:
            key.secure(listener)
        listener.subscribe(b"A1/")
        listener.connect(endpoint)
        for _ in range(tries):
            publisher.publish(TOPIC, counts(0, 1))
            publisher.flush(60)
            if listener.poll(50):
                return listener.recv_multipart()[0] == TOPIC.encode()
    return False


def test_the_plain_feed_repeats_what_is_journalled(address, publisher):
    with running_hub(address):
        assert hears_feed(address.advertised()["feed"], publisher, tries=600)


@pytest.mark.slow
def test_only_allowed_keys_get_in_and_only_as_far_as_they_may(tmp_path):
    keys, others = KeyFolder(tmp_path / "keys"), KeyFolder(tmp_path / "others")
    writer, reader = (ClientKey.read(keys.add(name, read_only=name == "reader")) for name in ("writer", "reader"))
    stranger = ClientKey.read(others.add("stranger", read_only=False))._replace(hub_public=writer.hub_public)
    fixed, feed = (f"tcp://127.0.0.1:{free_port()}" for _ in range(2))

    def elsewhere(key):
        return HubAddress(tmp_path / "elsewhere", fixed, secure=key is not None, key=key)

    with running_hub(HubAddress(tmp_path, fixed, secure=True), feed=feed, keys=keys), Link(elsewhere(reader)) as link:
        publisher = Publisher(elsewhere(writer), tmp_path / "spool.sqlite")
        publisher.declare(COUNTS)
        assert hears_feed(feed, publisher, reader, tries=600)
        assert len(fetch_all(elsewhere(reader))) == len(fetch_all(HubAddress(tmp_path, fixed, secure=True))) > 0
        with pytest.raises(Refused, match="read-only"):
            send(link, 0, 1)
        for key in (None, stranger):
            assert not hears_feed(feed, publisher, key, tries=5)
            with pytest.raises(HubAway), Link(elsewhere(key), timeout_s=0.3) as outsider:
                outsider.request("status")

        def is_refused():
            try:
                return not link.request("status")
            except Refused as refusal:
                return "revoked" in str(refusal) and refusal.code == "key_refused"

        keys.revoke("reader")
        wait_for(is_refused)
        assert not hears_feed(feed, publisher, reader, tries=5)
        assert hears_feed(feed, publisher, writer, tries=600)
        publisher.close()


def test_the_hub_does_not_listen_beyond_loopback_without_keys(tmp_path):
    with (
        pytest.raises(UserError, match="calorbus keys add"),
        running_hub(HubAddress(tmp_path, "tcp://lab-pc.invalid:5555")),
    ):
        pass
