"""Throughput, scaling, memory and start-up.

python -m benchmarks.speed [engine] [scaling] [process] [memory] [start]
"""

import dataclasses
import shutil
import subprocess
import sys
import time

import matplotlib.pyplot as plt
import numpy as np

import rtsort
from benchmarks.common import RESULTS, RTSORT, load_traces, measured, report, save_figure
from benchmarks.recordings import recording, two_columns
from tests.support.loopback import confine
from tests.support.processes import Tap, free_endpoint

SEED, RATE_HZ = 11, 30000.0
REPEATS = 7


def engine_speed(traces, model, block):
    """Times real time of `Sorter.process` with learning off: the best of REPEATS, as others only slow it."""
    speeds, settings = [], rtsort.Settings(learn=False)
    for _ in range(REPEATS):
        sorter = rtsort.Sorter(RATE_HZ, traces.shape[1], settings=settings, model=model)
        blocks = [traces[at : at + block] for at in range(0, len(traces), block)]
        began = time.thread_time()
        for samples in blocks:
            sorter.process(samples)
        speeds.append(len(traces) / RATE_HZ / (time.thread_time() - began))
    return round(max(speeds), 1)


def stacked(n_channels, seconds):
    """A long probe made of copies of the `busy` recording, each from another time, so all are equally busy."""
    folder = recording("busy", SEED)
    traces, order = load_traces(folder), np.argsort(rtsort.load_probe(folder / "probe.json").positions_um[:, 1])
    starts = [int(5.3 * RATE_HZ * copy) for copy in range(n_channels // 32)]
    copies = [traces[start : start + int(seconds * RATE_HZ), order] for start in starts]
    return np.hstack(copies), two_columns(n_channels)


def measure(traces, probe):
    n_channels = traces.shape[1]
    sorter = rtsort.Sorter(RATE_HZ, n_channels, probe=probe)
    began = time.thread_time()
    for at in range(0, len(traces), 3000):
        sorter.process(traces[at : at + 3000])
    whole_s, model = time.thread_time() - began, sorter.model
    model = dataclasses.replace(model, templates=model.units)
    last = np.ascontiguousarray(traces[-int(4 * RATE_HZ) :], np.float32)
    row = {"channels": n_channels, "units": len(model.units)}
    row |= {"8-sample blocks": engine_speed(last, model, 8), "long blocks": engine_speed(last, model, 3000)}
    return row | {"learner, ms per s": round(1000 * (whole_s / 24 - 1 / row["long blocks"]))}


def engine():
    folder = recording("static", SEED)
    static = np.array(load_traces(folder)[: int(24 * RATE_HZ)]), rtsort.load_probe(folder / "probe.json")
    report("engine", [{"recording": "static"} | measure(*static), {"recording": "busy"} | measure(*stacked(32, 24))])


def scaling():
    rows = [measure(*stacked(n_channels, 24)) for n_channels in (32, 64, 128, 256, 384)]
    figure, axes = plt.subplots(figsize=(6, 3.2))
    channels = [row["channels"] for row in rows]
    for name in ("8-sample blocks", "long blocks"):
        axes.plot(channels, [1000 / row[name] for row in rows], "o-", label=f"Engine, {name}")
    axes.plot(channels, [row["learner, ms per s"] for row in rows], "o-", label="Learner, first 24 s")
    axes.set(xlabel="Channels", ylabel="CPU time per second of signal (ms)", xlim=(0, None), ylim=(0, None))
    axes.legend()
    save_figure(figure, "scaling")
    report("scaling", rows)


def sort_cost(folder):
    return measured(*RTSORT, "sort", folder, "--out", RESULTS / "scratch", "--overwrite")


def process():
    folder = recording("static", SEED)
    sort_cost(recording("tetrode", SEED))  # Fills the kernel cache.
    before = sort_cost(folder)
    peer = measured(sys.executable, "-m", "benchmarks.peer", "mountainsort5", folder, RESULTS / "peer")
    runs = {"rtsort": before, "mountainsort5": peer, "rtsort again": sort_cost(folder)}
    report("process", [{"sorter": name, "CPU s": round(cpu, 1), "MB": round(mb)} for name, (cpu, mb) in runs.items()])


def memory():
    short, long = recording("static", SEED), RESULTS / "long"
    shutil.copytree(short, long, dirs_exist_ok=True)
    with (long / "recording.bin").open("ab") as file:
        for _ in range(9):
            file.write((short / "recording.bin").read_bytes())
    report("memory", [{"seconds": s, "MB": round(sort_cost(folder)[1])} for s, folder in ((120, short), (1200, long))])
    shutil.rmtree(long)


def start():
    """From launching `rtsort run lsl:...` to the first spike."""
    folder, rows = recording("static", SEED), []
    with subprocess.Popen(
        [*RTSORT, "emulate", folder, "--name", "start", "--no-wait"], stderr=subprocess.DEVNULL
    ) as player:
        time.sleep(3)
        for _ in range(REPEATS):
            endpoint, began = free_endpoint(), time.monotonic()
            command = [*RTSORT, "run", "lsl:start", "--probe", folder / "probe.json", "--bind", endpoint]
            with Tap(endpoint, b"spikes") as tap, subprocess.Popen(command, stderr=subprocess.DEVNULL) as daemon:
                tap.wait("spikes")
                rows.append({"first spike, s": round(time.monotonic() - began, 2)})
                daemon.terminate()
        player.terminate()
    report("start", rows)


if __name__ == "__main__":
    confine()
    for part in sys.argv[1:] or ("engine", "scaling", "process", "memory", "start"):
        {"engine": engine, "scaling": scaling, "process": process, "memory": memory, "start": start}[part]()
