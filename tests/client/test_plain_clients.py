"""The example clients that use nothing of rtsort, against a live daemon."""

import ast
import contextlib
import shutil
import subprocess
import sys
from pathlib import Path

import msgpack
import pytest
import zmq

import rtsort
from benchmarks.harness.processes import Tap, free_endpoint, running, wait_until
from tests.support.rig import Rig

EXAMPLES = Path(__file__).parents[2] / "docs/examples"
MIN_CONFIDENCE = 0.5


def compile_cpp_client(folder):
    if not shutil.which("g++"):
        pytest.skip("There is no C++ compiler.")
    headers = (
        "#if !(__has_include(<zmq.h>) && __has_include(<zmq.hpp>) && __has_include(<msgpack.hpp>))\n#error\n#endif"
    )
    if subprocess.run(["g++", "-E", "-x", "c++", "-"], input=headers, text=True, capture_output=True).returncode:
        pytest.skip("libzmq3-dev, cppzmq-dev or libmsgpack-cxx-dev is not installed.")
    program = folder / "plain_client"
    flags = ["-std=c++11", "-Wall", "-Wextra"]
    subprocess.run(["g++", *flags, EXAMPLES / "plain_client.cpp", "-o", program, "-lzmq"], check=True)
    return program


def spike_lines(messages, units):
    """What a client that follows `units` should print for these `spikes` messages."""
    lines = []
    for message in messages:
        rows = zip(message["sample"], message["time"], message["unit"], message["confidence"], strict=True)
        for sample, time_s, unit, confidence in rows:
            if unit in units and confidence >= MIN_CONFIDENCE:
                lines.append(f"spike {sample} {time_s:.6f} {unit} {confidence:.3f}")
    return lines


def label(spike_line):
    return int(spike_line.split()[3])


def printed(client, word=""):
    """Its whole lines that begin with `word`."""
    lines = client.output().split("\n")[:-1]
    return [line for line in lines if line.startswith(word)]


def wait_for(clients, word, count=1):
    wait_until(lambda: all(len(printed(client, word)) >= count for client in clients), 60)


def play_another_run(endpoint, n_clients, messages):
    """Publish these (topic, fields) in the daemon's place, once every client has come back."""
    with zmq.Context() as context, context.socket(zmq.XPUB) as socket:
        socket.setsockopt(zmq.XPUB_VERBOSE, 1)
        socket.setsockopt(zmq.RCVTIMEO, 60_000)
        socket.bind(endpoint)
        for _ in range(3 * n_clients):  # Each subscribes to three topics.
            while socket.recv()[0] != 1:
                pass
        for topic, fields in messages:
            socket.send_multipart([topic, msgpack.packb({"v": 1, "run": "another", **fields})])


def test_the_python_client_needs_only_an_old_python_pyzmq_and_msgpack():
    tree = ast.parse((EXAMPLES / "plain_client.py").read_text(), feature_version=(3, 4))
    imports = [ast.unparse(node) for node in ast.walk(tree) if isinstance(node, ast.Import | ast.ImportFrom)]
    assert imports == ["import sys", "import msgpack", "import zmq"]


def test_both_clients_print_what_the_daemon_published(tetrode, tetrode_result, tetrode_model, tmp_path):
    programs = [[sys.executable, EXAMPLES / "plain_client.py"], [compile_cpp_client(tmp_path)]]
    unit, into, other = (each.id for each in tetrode_result.model.units)
    endpoint = free_endpoint()
    with contextlib.ExitStack() as stack:

        def start_clients():
            return [stack.enter_context(running(unit, MIN_CONFIDENCE, endpoint, program=each)) for each in programs]

        clients = start_clients()
        options = ("--model", tetrode_model, "--bind", endpoint)
        with Rig(tetrode.traces) as rig, Tap(endpoint) as tap, running("run", f"lsl:{rig.name}", *options) as daemon:
            wait_for(clients, "spike", 5)
            rig.to_drop = 500
            gap = tap.event("gap")
            control = rtsort.Control(endpoint)
            control.merge(unit, into)
            latecomers = start_clients()
            wait_for(latecomers, "spike", 5)
            daemon.terminate()
            assert daemon.wait(30) == 0
            tap.state("finished")
        assert tap.lost() == 0
        published = spike_lines(tap.seen["spikes"], {unit, into})
        everyone = clients + latecomers
        wait_for(everyone, published[-1])

        # Before the merge the clients follow one unit, and from then on both.
        merged = f"merged {unit} into {into}"
        for client in everyone:
            lines = printed(client)
            before = [line for line in lines[: lines.index(merged)] if line.startswith("spike")]
            after = [line for line in lines[lines.index(merged) :] if line.startswith("spike")]
            assert len(after) >= 5
            assert after == published[-len(after) :]
            assert label(after[-1]) == into
            if client in clients:
                assert len(before) >= 5
                own = before + [line for line in after if label(line) == unit]
                assert own == spike_lines(tap.seen["spikes"], {unit})[-len(own) :]
                assert f"event gap at sample {gap['sample']}" in lines
            assert not printed(client, "lost")

        # A healthy daemon shows no loss, doubt or other version on demand, so the next run is played by the test.
        spikes = {
            "sample": [2**40, 2**40 + 1, 2**40 + 2],
            "time": [1.5, 2.5, 3.5],
            "unit": [into, into, other],
            "confidence": [0.75, 0.25, 1.0],
        }
        another_run = [
            (b"spikes", {"seq": 0, **spikes}),
            (b"event", {"seq": 2, "kind": "unit_merged", "sample": 0, "unit": into, "into": other}),
            (b"event", {"seq": 3, "kind": "sites_untrusted", "sample": 7, "channels": [1], "units": [into]}),
            (b"event", {"seq": 4, "kind": "sites_trusted", "sample": 9, "channels": [1]}),
            (b"spikes", {"seq": 4, "field_of_the_future": None, **spikes}),
            (b"spikes", {"seq": 5, "v": 2, **spikes}),
        ]
        play_another_run(endpoint, len(everyone), another_run)
        for client in everyone:
            assert client.wait(30) == 1
            lines = printed(client)
            assert lines[lines.index("restarted as run another") + 1 :] == [
                f"spike {2**40} 1.500000 {into} 0.750",
                "lost 2 messages of event",
                f"merged {into} into {other}",
                "event sites_untrusted at sample 7",
                "event sites_trusted at sample 9",
                "lost 3 messages of spikes",
                f"spike {2**40} 1.500000 {into} 0.750",
                f"spike {2**40 + 2} 3.500000 {other} 1.000",
                "This client reads only version 1 of rtsort's protocol.",
            ]
