"""From a spike's extremum at the converter to a subscriber, through real LSL and ZeroMQ, beside the floor.

python -m benchmarks.latency [--seconds S] [floor] [default] [low-latency] [page] [dense]

This process plays a recording in chunks of 8 samples and subscribes. Published times are scored against the truth,
so a daemon cannot seem quick by reporting late times. A case is run again if a virtual machine's host disturbed it,
and the try from which the host took least counts, whatever its latency.
"""

import argparse
import contextlib
import os
import subprocess
import sys
import threading
import time

import matplotlib.pyplot as plt
import msgpack
import numpy as np
import zmq

from benchmarks.common import (
    RESULTS,
    RTSORT,
    load_traces,
    load_truth,
    report,
    resident_mb,
    save_figure,
    score,
    stolen_s,
)
from benchmarks.recordings import recording
from tests.support.loopback import confine
from tests.support.processes import free_endpoint, free_port

CHUNK, SEED, LEARNING_S, WATCH_S = 8, 11, 30, 40
MOST_TRIES, QUIET_SHARE = 5, 0.006


def play(outlet, chunks, rate_hz, start):
    for k, chunk in enumerate(chunks):
        due = start + ((k + 1) * len(chunk) - 1) / rate_hz
        time.sleep(max(0.0, due - time.monotonic()))
        outlet.push_chunk(chunk, due)


def measure(command, chunks, n_channels, rate_hz, beside=None):
    """Rows of (seconds into the stream, unit, latency in ms), messages lost, and (MB, seconds stolen) every WATCH_S."""
    import pylsl

    name, endpoint = f"latency-{os.getpid()}-{free_port()}", free_endpoint()
    outlet = pylsl.StreamOutlet(pylsl.StreamInfo(name, "ephys", n_channels, rate_hz, "int16", name), max_buffered=5)
    with contextlib.ExitStack() as stack:
        socket = stack.enter_context(zmq.Context.instance().socket(zmq.SUB))
        socket.subscribe(b"spikes")
        socket.connect(endpoint)
        daemon = stack.enter_context(subprocess.Popen(command(name, endpoint), stderr=subprocess.DEVNULL))
        stack.callback(daemon.terminate)
        if beside:
            stack.enter_context(beside(endpoint))
        if not outlet.wait_for_consumers(180):
            raise SystemExit("The daemon never opened the stream.")
        start, rows, numbers, watched = time.monotonic() + 0.5, [], [], []
        player = threading.Thread(target=play, args=(outlet, chunks, rate_hz, start), daemon=True)
        player.start()
        while player.is_alive():
            if socket.poll(100):
                body, arrived = msgpack.unpackb(socket.recv_multipart()[1]), time.monotonic()
                numbers.append(body["seq"])
                rows += [(t - start, u, 1000 * (arrived - t)) for t, u in zip(body["time"], body["unit"], strict=True)]
                if arrived - start > WATCH_S * len(watched):
                    watched.append((resident_mb(daemon), stolen_s()))
        watched.append((resident_mb(daemon), stolen_s()))
    return np.array(rows), int(np.sum(np.diff(numbers) - 1)), np.array(watched)


def daemon_command(probe, *flags):
    out = ["--out", RESULTS / "live", "--overwrite"]
    return lambda name, endpoint: [*RTSORT, "run", f"lsl:{name}", "--probe", probe, "--bind", endpoint, *out, *flags]


@contextlib.contextmanager
def open_page(endpoint):
    """The monitor, with its page open in a browser on this same computer."""
    from tests.support.browser import browser_page

    port = free_port()
    with subprocess.Popen(
        [*RTSORT, "monitor", "--connect", endpoint, "--port", str(port)], stderr=subprocess.DEVNULL
    ) as monitor:
        time.sleep(2)
        with browser_page() as page:
            page.goto(f"http://127.0.0.1:{port}/")
            yield
        monitor.terminate()


def run(case, seconds):
    folder = recording("dense" if case == "dense" else "static", SEED)
    truth = load_truth(folder)
    command = daemon_command(folder / "probe.json", *(["--look-ahead-ms", "0.2"] * (case == "low-latency")))
    if case == "floor":
        command = lambda name, endpoint: [sys.executable, "-m", "benchmarks.floor", name, endpoint, folder]  # noqa: E731
    chunks = np.array(load_traces(folder)[: int(seconds * truth["rate"])]).reshape(-1, CHUNK, truth["channels"])
    rows, lost, watched = measure(
        command, chunks, truth["channels"], truth["rate"], open_page if case == "page" else None
    )
    late, result = rows[:, 0] >= LEARNING_S, {"case": case}
    for phase, latency in (("", rows[late & (rows[:, 1] >= 0), 2]), (", learning", rows[~late, 2])):
        result |= {f"p50{phase}": np.median(latency).round(2), f"p99{phase}": np.percentile(latency, 99).round(2)}
    samples = np.rint(rows[:, 0] * truth["rate"])
    accuracy = score(truth, samples, rows[:, 1].astype(int), LEARNING_S, seconds - 0.1).accuracy
    result |= {
        "accuracy": round(accuracy, 3),
        "lost": lost,
        "MB": round(watched[:, 0].max()),
        "stolen s": round(np.ptp(watched[:, 1]), 2),
    }
    return result, rows[late, 2]


def quietest_run(case, seconds):
    tries = [run(case, seconds)]
    while len(tries) < MOST_TRIES and tries[-1][0]["stolen s"] > QUIET_SHARE * seconds:
        tries.append(run(case, seconds))
    result, latencies = min(tries, key=lambda attempt: attempt[0]["stolen s"])
    return result | {"tries": len(tries)}, latencies


if __name__ == "__main__":
    confine()
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=["floor", "default", "low-latency", "page", "dense"])
    parser.add_argument("--seconds", type=int, default=50)
    arguments = parser.parse_args()
    results, (figure, axes) = [], plt.subplots(figsize=(6, 3.2))
    for case in arguments.cases:
        result, latencies = quietest_run(case, arguments.seconds)
        results.append(result)
        if case in ("floor", "default", "low-latency"):
            axes.hist(latencies.clip(0, 3), np.linspace(0, 3, 76), histtype="step", density=True, label=case)
    axes.set(xlabel="Extremum to subscriber (ms); the last bin holds all beyond", ylabel="Share per ms")
    axes.legend()
    save_figure(figure, "latency")
    report("latency", results)
