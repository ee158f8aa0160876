"""The control port speaks only today's ZeroMQ, since a web page can post to any port of this computer."""

import contextlib
import socket

import msgpack
import pytest

import rtsort
from benchmarks.harness.processes import free_port
from rtsort.wire.access import make_keys

REQUEST = msgpack.packb({"command": "mark", "label": "from a stranger"})
SIGNATURE = b"\xff" + (1).to_bytes(8, "big") + b"\x7f"
OPENINGS = {
    "HTTP": b"POST / HTTP/1.1\r\nHost: 127.0.0.1\r\nContent-Length: %d\r\n\r\n%b" % (len(REQUEST), REQUEST),
    "ZMTP 1": b"\x01\x00" + bytes([len(REQUEST) + 1, 0]) + REQUEST,
    "ZMTP 2": SIGNATURE + b"\x01\x05" + b"\x00\x00" + bytes([0, len(REQUEST)]) + REQUEST,
}


@pytest.mark.parametrize("has_keys", [False, True])
def test_other_protocols_are_hung_up_on_and_clients_are_served(daemon, tmp_path, has_keys):
    key = make_keys(tmp_path, "laptop") if has_keys else None
    keys = ("--keys", tmp_path) if has_keys else ()
    process = daemon(f"tcp-listen:{free_port()}", "--rate", 30000, "--channels", 4, *keys)
    port = int(process.tap.state("waiting")["control"].rpartition(":")[2])
    for name, opening in OPENINGS.items():
        answer = b""
        with socket.create_connection(("127.0.0.1", port), 10) as connection, contextlib.suppress(ConnectionError):
            connection.sendall(opening)
            while data := connection.recv(4096):  # This times out if the daemon does not hang up.
                answer += data
        assert msgpack.packb("ok") not in answer, name
    assert rtsort.Control(process.endpoint, control_key=key, timeout_s=30).status()
    assert not [event for event in process.tap.drain().seen["event"] if event["kind"] == "marker"]
