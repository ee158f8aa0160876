"""The random recordings. A draw is a number, and always gives the same recording."""

import dataclasses
import json

import numpy as np

from benchmarks.common import RESULTS
from rtsort.core.probe import Probe, bundle
from rtsort.simulation.presets import CORTEX
from rtsort.simulation.simulator import Scene, Simulator

SHANK = Probe([(43.3 * (k % 2), 25.0 * k) for k in range(10)])
KINDS = {
    "tetrode": (CORTEX, bundle(4), 150),
    "shank": (CORTEX, SHANK, 80),
    "evoked": (dataclasses.replace(CORTEX, stimuli_hz=2.0), SHANK, 80),
    "slow": (dataclasses.replace(CORTEX, rates_hz=(0.1, 2.0), sizes=(0.6, 4.0)), bundle(4), 240),
    "wire": (Scene(n_units=3, sizes=(1.3, 3.5), rates_hz=(1.0, 12.0), bursty_share=0.4), bundle(1), 150),
}
"""The scene, the probe and the length in seconds."""
RATES_HZ = (30000.0, 24414.0625)


def kind_of(draw):
    return list(KINDS)[draw % len(KINDS)]


def recording(draw):
    """The folder of a draw, which is made the first time."""
    folder = RESULTS / "draws" / str(draw)
    if (folder / "meta.json").exists():
        return folder
    scene, probe, seconds = KINDS[kind_of(draw)]
    scene = dataclasses.replace(scene, seed=draw, rate_hz=RATES_HZ[draw // len(KINDS) % len(RATES_HZ)])
    simulator = Simulator(scene, probe)
    traces, samples, units = (np.concatenate(part) for part in zip(*simulator.take(seconds), strict=True))
    snr = [abs(neuron.peak_uv) / scene.noise_uv for neuron in simulator.neurons]
    folder.mkdir(parents=True, exist_ok=True)
    traces.astype("<i2").tofile(folder / "recording.bin")
    np.savez(folder / "truth.npz", samples=samples, units=units, snr=snr)
    meta = {"rate": scene.rate_hz, "channels": probe.n_channels, "positions_um": probe.positions_um.tolist()}
    (folder / "meta.json").write_text(json.dumps(meta))
    return folder
