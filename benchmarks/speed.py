"""Throughput, scaling, memory and start-up.

python -m benchmarks.speed [scaling] [worst] [process] [memory] [start]
"""

import shutil
import subprocess
import sys
import time

import matplotlib.pyplot as plt
import numpy as np

import rtsort
from benchmarks.common import (
    RESULTS,
    RTSORT,
    load_sorting,
    load_traces,
    load_truth,
    measured,
    report,
    save_figure,
    score,
)
from benchmarks.harness.loopback import confine
from benchmarks.harness.processes import Tap, free_endpoint
from benchmarks.recordings import recording, two_columns
from rtsort.sorting.pipeline import Pipeline

SEED, RATE_HZ = 11, 30000.0
PEERS = ("mountainsort5", "spikesift")
REPEATS, LEARNING_S = 3, 40
BLOCKS = {"8-sample blocks": 8, "long blocks": 3000}


def engine_alone(rate_hz, traces, model):
    """What the daemon's sorting thread runs. A `Sorter` would also check the model, as the daemon's learner does."""
    return Pipeline(rate_hz, traces.shape[1], settings=rtsort.Settings(learn=False), model=model, checks=False)


def engine_speed(traces, model, block):
    """Times real time of the engine."""
    sorter = engine_alone(RATE_HZ, traces, model)
    blocks = [traces[at : at + block] for at in range(0, len(traces), block)]
    began = time.thread_time()
    for samples in blocks:
        sorter.process(samples)
    return len(traces) / RATE_HZ / (time.thread_time() - began)


def stacked(n_channels, seconds):
    """A long probe made of copies of the `cortex` recording, each from another time, so all are equally busy."""
    folder = recording("cortex", SEED)
    traces, order = load_traces(folder), np.argsort(rtsort.load_probe(folder / "probe.json").positions_um[:, 1])
    starts = [int(5.3 * RATE_HZ * copy) for copy in range(n_channels // 32)]
    copies = [traces[start : start + int(seconds * RATE_HZ), order] for start in starts]
    return np.hstack(copies), two_columns(n_channels)


def learn(traces, probe):
    """The last seconds of `traces`, the model, and CPU time per second of signal."""
    sorter, began = rtsort.Sorter(RATE_HZ, traces.shape[1], probe=probe), time.thread_time()
    for at in range(0, len(traces), 3000):
        sorter.process(traces[at : at + 3000])
    load, model = (time.thread_time() - began) * RATE_HZ / len(traces), sorter.model
    last = np.ascontiguousarray(traces[-int(4 * RATE_HZ) :], np.float32)
    return last, model, load


def scaling():
    """The cases take turns, so that a spell in which the machine is slow meets them all."""
    folder = recording("static", SEED)
    static = np.array(load_traces(folder)[: int(LEARNING_S * RATE_HZ)]), rtsort.load_probe(folder / "probe.json")
    cases = [learn(*static), *(learn(*stacked(n_channels, LEARNING_S)) for n_channels in (32, 128, 384))]
    speeds = np.array(
        [
            [[engine_speed(last, model, block) for block in BLOCKS.values()] for last, model, _ in cases]
            for _ in range(REPEATS)
        ]
    )
    rows, median, best = [], np.median(speeds, axis=0), speeds.max(axis=0)
    for k, (last, model, load) in enumerate(cases):
        row = {"recording": "cortex" if k else "static", "channels": last.shape[1], "templates": len(model.templates)}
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


def busiest_ms(traces, rate_hz, model):
    """CPU time for the costliest block of 8 samples and the costliest 10 ms, and the share of signal at the bound.

    The work is the same in each repeat, so each block's least time leaves out what else the machine did.
    """
    blocks = np.ascontiguousarray(traces[: len(traces) // 8 * 8], np.float32).reshape(-1, 8, traces.shape[1])
    times_ms = np.full(len(blocks), np.inf)
    for _ in range(REPEATS):
        sorter, stamps = engine_alone(rate_hz, traces, model), []
        for block in blocks:
            stamps.append(time.perf_counter())
            sorter.process(block)
        times_ms = np.minimum(times_ms, 1000 * np.diff([*stamps, time.perf_counter()]))
    in_10_ms = np.convolve(times_ms, np.ones(round(0.01 * rate_hz / 8)))
    at_bound = sum(event.details["n_samples"] for event in sorter.take_events() if event.kind == "overload")
    return {
        "worst block, ms": times_ms[1:].max(),
        "worst 10 ms, ms": in_10_ms.max(),
        "at the bound": at_bound / len(traces),
    }


def worst():
    """Signals that make the most work, with the model that was learned from `evoked`."""
    folder, rng = recording("evoked", SEED), np.random.default_rng(SEED)
    rate_hz, traces = load_truth(folder)["rate"], load_traces(folder)
    model = rtsort.sort(traces[: int(60 * rate_hz)], rate_hz, probe=rtsort.load_probe(folder / "probe.json")).model
    evoked = np.array(traces[int(60 * rate_hz) : int(70 * rate_hz)], np.float32)
    white = rng.standard_normal(evoked.shape, np.float32) * model.noise.sigma
    in_bout = (np.arange(len(evoked)) / rate_hz % 0.2 < 0.1)[:, None]
    signals = {
        "evoked": evoked,
        "evoked, with bouts of noise": evoked + 8 * white * in_bout,
        "white noise at ten times the level": 15 * white,
        "ten times the firing": sum(np.roll(evoked, 977 * k, axis=0) for k in range(10)),
    }
    report("worst", [{"signal": name} | busiest_ms(signal, rate_hz, model) for name, signal in signals.items()])


def sort_cost(folder):
    return measured(*RTSORT, "sort", folder, "--out", RESULTS / "scratch", "--overwrite")


def process():
    sort_cost(recording("tetrode", SEED))  # Fills the kernel cache.
    rows = []
    for name in ("cortex", "static"):
        folder = recording(name, SEED)
        truth = load_truth(folder)
        commands = {"rtsort": (*RTSORT, "sort", folder, "--overwrite", "--out")}
        commands |= {peer: (sys.executable, "-m", "benchmarks.peer", peer, folder) for peer in PEERS}
        for sorter, command in commands.items():
            out = RESULTS / "sortings" / f"timed-{sorter}"
            cpu_s, peak_mb = measured(*command, out)
            accuracy = score(truth, *load_sorting(out)).accuracy
            rows.append(
                {"recording": name, "sorter": sorter, "CPU s": cpu_s, "MB": round(peak_mb), "accuracy": accuracy}
            )
    report("process", rows)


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
    for part in sys.argv[1:] or ("scaling", "worst", "process", "memory", "start"):
        {"scaling": scaling, "worst": worst, "process": process, "memory": memory, "start": start}[part]()
