"""Prints every row on a campaign's plain feed, with pyzmq and msgpack alone. Usage: listen.py DATA_DIR [TOPIC]"""

import json
import struct
import sys
from pathlib import Path

import msgpack
import zmq


def values(kind, data, counts=()):
    if kind == "text":
        return [text for text, count in zip(data, counts, strict=True) for _ in range(count)]
    return struct.unpack(f"<{len(data) // 8}{'d' if kind == 'f8' else 'q'}", data)


feed = zmq.Context().socket(zmq.SUB)
feed.connect(json.loads(Path(sys.argv[1], "hub.json").read_text())["feed"])
feed.subscribe(sys.argv[2] if sys.argv[2:] else "")
while True:
    topic, payload = feed.recv_multipart()
    block = msgpack.unpackb(payload)
    if block["v"] != 1:
        sys.exit(f"This listener does not know format version {block['v']}.")
    columns = {name: values(*column) for name, column in block["columns"].items()}
    for i, time_ns in enumerate(values("i8", block["time_ns"])):
        row = {name: column[i] for name, column in columns.items()}
        print(json.dumps([topic.decode(), block["first_row"] + i, time_ns, row]), flush=True)
