"""The commands and the client, wherever systems differ. `.ci/wine` runs these on Windows' Python too."""

import asyncio
import contextlib
import json
import socket
import subprocess
import sys
import time

import numpy as np
import pytest

import rtsort as library
from benchmarks.harness.processes import Tap, free_endpoint, free_port, rtsort, wait_until
from rtsort import system
from rtsort.simulation.scoring import matched
from rtsort.system.children import spawn
from tests.support.rig import Rig


@contextlib.contextmanager
def daemon(*arguments):
    """Leaving it asks the daemon to stop, and sets `log`."""
    endpoint = free_endpoint()
    with (
        Tap(endpoint) as tap,
        spawn("rtsort", "run", *arguments, "--bind", endpoint, stderr=subprocess.PIPE) as process,
    ):
        process.tap, process.endpoint = tap, endpoint
        try:
            yield process
        finally:
            process.log = process.communicate()[1].decode()
            print(process.log)
    assert process.returncode == 0


def accuracy(tetrode, run):
    scores = tetrode.score(np.load(run / "spike_times.npy"), np.load(run / "spike_clusters.npy"))
    return min(accuracy for accuracy, _ in scores)


def test_sort_and_export_in_a_folder_with_a_foreign_name(tetrode, tetrode_file, tmp_path):
    run = tmp_path / "Maus 3 µ"
    printed = rtsort("sort", *tetrode_file, "--uv-per-bit", 0.195, "--out", run, encoding="utf-8").stdout
    assert "µV" in printed and run.name in printed
    assert accuracy(tetrode, run) > 0.97
    rtsort("export", run, "--format", "csv")
    n_rows = len((run / "csv/spikes.csv").read_bytes().splitlines()) - 1
    assert n_rows == len(np.load(run / "spike_times.npy"))


def test_frames_from_a_pipe(tetrode, tetrode_file, tetrode_model, tmp_path):
    arguments = ["run", "-", *tetrode_file[1:], "--model", tetrode_model, "--out", tmp_path, "--bind", free_endpoint()]
    subprocess.run([sys.executable, "-m", "rtsort", *map(str, arguments)], input=tetrode.traces.tobytes(), check=True)
    assert accuracy(tetrode, tmp_path) > 0.97


def test_frames_over_tcp_into_a_locked_folder(tetrode, tetrode_file, tetrode_model, tmp_path):
    port = free_port()
    arguments = (*tetrode_file[1:], "--model", tetrode_model, "--out", tmp_path, "--cpu", 0)
    with socket.create_server(("127.0.0.1", port)) as server, daemon(f"tcp:{port}", *arguments) as process:
        server.accept()[0].close()
        assert "sends no samples" in process.tap.event("source_waiting")["message"]
        with server.accept()[0] as connection:
            connection.sendall(tetrode.traces.tobytes())
            process.tap.wait("status", lambda status: status["sample"] == len(tetrode.traces))
        process.tap.event("source_lost")
        assert "still going" in rtsort("export", tmp_path, "--format", "csv").stdout
    assert "Cannot pin" not in process.log or sys.platform == "darwin"
    assert json.loads((tmp_path / "run.json").read_bytes())["finished"]
    assert accuracy(tetrode, tmp_path) > 0.97


def test_lsl_to_every_kind_of_client(tetrode, tetrode_model):
    async def take_some(endpoint):
        async with library.subscribe_async(endpoint, units=[0, 1, 2], timeout_s=60) as spikes:
            return [await anext(spikes) for _ in range(10)]

    with Rig(tetrode.traces) as rig, daemon(f"lsl:{rig.name}", "--model", tetrode_model) as process:
        process.tap.state("sorting")
        with library.subscribe(process.endpoint, units=[0, 1, 2], timeout_s=60) as subscription:
            spikes = [next(subscription) for _ in range(10)]
        spikes += asyncio.run(take_some(process.endpoint))
        control = library.Control(process.endpoint, timeout_s=60)
        control.name(0, "Zelle µ")
        assert control.status()["units"][0]["name"] == "Zelle µ"
    assert matched(rig.place([spike.time for spike in spikes]), tetrode.samples, rig.rate_hz).mean() > 0.9


def test_ctrl_c_interrupts_a_subscription_that_gets_nothing():
    # A shell's background job ignores SIGINT, and so does all that it starts. The program is given the handler that it
    # has in a terminal, before rtsort is imported, so that anything rtsort does to that handler is tested too.
    code = (
        "import signal, sys, threading\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "import rtsort\n"
        "spikes = rtsort.subscribe(sys.argv[1])\n"
        "threading.Timer(0.3, signal.raise_signal, [signal.SIGINT]).start()\n"
        "try: next(spikes)\n"
        "except KeyboardInterrupt: print('interrupted')"
    )
    assert subprocess.check_output([sys.executable, "-c", code, free_endpoint()], timeout=60).strip() == b"interrupted"


def test_an_asynchronous_subscription_times_out_without_spinning():
    async def wait():
        async with library.subscribe_async(free_endpoint()) as spikes:
            await spikes.get(0.05)
            began = time.process_time()
            return await spikes.get(1.0), time.process_time() - began

    spike, cpu_s = asyncio.run(wait())
    assert spike is None and cpu_s < 0.5


@pytest.mark.skipif(system.HAS_IPC, reason="This system has them.")
def test_ipc_endpoints_are_refused_with_a_cure():
    with pytest.raises(library.RtsortError, match="tcp://"):
        library.subscribe("ipc://spikes")


@pytest.mark.skipif(sys.platform != "win32", reason="Elsewhere tests/viewers runs the demo.")
def test_the_demo_finishes_its_run(tmp_path):
    arguments = ("demo", "--bind", free_endpoint(), "--port", 0, "--out", tmp_path)
    with spawn("rtsort", *arguments, stdout=subprocess.PIPE) as demo:
        wait_until(lambda: demo.stdout.readline() and (tmp_path / "spikes.journal").exists(), 120)
        demo.communicate()
    assert demo.returncode == 0
    assert json.loads((tmp_path / "run.json").read_bytes())["finished"]
