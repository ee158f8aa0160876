"""Throughput, scaling, memory and start-up.

python -m benchmarks.speed [scaling] [process] [memory] [start]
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
REPEATS, LEARNING_S = 7, 24
BLOCKS = {"8-sample blocks": 8, "long blocks": 3000}


def engine_speed(traces, model, block):
    """Times real time of `Sorter.process` with learning off."""
    sorter = rtsort.Sorter(RATE_HZ, traces.shape[1], settings=rtsort.Settings(learn=False), model=model)
    blocks = [traces[at : at + block] for at in range(0, len(traces), block)]
    began = time.thread_time()
    for samples in blocks:
        sorter.process(samples)
    return len(traces) / RATE_HZ / (time.thread_time() - began)


def stacked(n_channels, seconds):
    """A long probe made of copies of the `busy` recording, each from another time, so all are equally busy."""
    folder = recording("busy", SEED)
    traces, order = load_traces(folder), np.argsort(rtsort.load_probe(folder / "probe.json").positions_um[:, 1])
    starts = [int(5.3 * RATE_HZ * copy) for copy in range(n_channels // 32)]
    copies = [traces[start : start + int(seconds * RATE_HZ), order] for start in starts]
    return np.hstack(copies), two_columns(n_channels)


def learn(traces, probe):
    """The last seconds of `traces`, the model with only its published units, and CPU time per second of signal."""
    sorter, began = rtsort.Sorter(RATE_HZ, traces.shape[1], probe=probe), time.thread_time()
    for at in range(0, len(traces), 3000):
        sorter.process(traces[at : at + 3000])
    load, model = (time.thread_time() - began) * RATE_HZ / len(traces), sorter.model
    last = np.ascontiguousarray(traces[-int(4 * RATE_HZ) :], np.float32)
    return last, dataclasses.replace(model, templates=model.units), load


def scaling():
    """The cases take turns, so that a spell in which the machine is slow meets them all."""
    folder = recording("static", SEED)
    static = np.array(load_traces(folder)[: int(LEARNING_S * RATE_HZ)]), rtsort.load_probe(folder / "probe.json")
    cases = [learn(*static), *(learn(*stacked(n_channels, LEARNING_S)) for n_channels in (32, 64, 128, 256, 384))]
    speeds = np.array([
        [[engine_speed(last, model, block) for block in BLOCKS.values()] for last, model, _ in cases]
        for _ in range(REPEATS)
    ])  # fmt: skip
    rows, median, best = [], np.median(speeds, axis=0), speeds.max(axis=0)
    for k, (last, model, load) in enumerate(cases):
        row = {"recording": "busy" if k else "static", "channels": last.shape[1], "units": len(model.units)}
        row |= {name: f"{median[k, b]:.1f} ({best[k, b]:.1f})" for b, name in enumerate(BLOCKS)}
        rows.append(row | {"learner, ms per s": round(1000 * (load - 1 / median[k, -1]))})
    figure, axes = plt.subplots(figsize=(6, 3.2))
    channels = [row["channels"] for row in rows[1:]]
    for b, name in enumerate(BLOCKS):
        axes.plot(channels, 1000 / median[1:, b], "o-", label=f"Engine, {name}")
    axes.plot(channels, [row["learner, ms per s"] for row in rows[1:]], "o-", label=f"Learner, first {LEARNING_S} s")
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
    for part in sys.argv[1:] or ("scaling", "process", "memory", "start"):
        {"scaling": scaling, "process": process, "memory": memory, "start": start}[part]()
