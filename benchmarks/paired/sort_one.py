"""Sorts recordings with whichever rtsort is on the path. It imports nothing else of this checkout.

python sort_one.py OUT_FOLDER CHANGES_AS_JSON RECORDING_FOLDER...
"""

import importlib
import json
import sys
import time
from pathlib import Path

import numpy as np

import rtsort


def change(dotted_name, value):
    """Set a constant under `rtsort.learning`, or have a function there always return `value`."""
    module_name, _, name = dotted_name.rpartition(".")
    module = importlib.import_module(f"rtsort.learning.{module_name}")
    is_function = callable(getattr(module, name))
    setattr(module, name, (lambda *_, **__: value) if is_function else value)


def sort(folder, out):
    meta = json.loads((folder / "meta.json").read_text())
    traces = np.memmap(folder / "recording.bin", "<i2", "r").reshape(-1, meta["channels"])
    began = time.process_time()
    result = rtsort.sort(traces, meta["rate"], probe=rtsort.Probe(meta["positions_um"]))
    cpu_s = time.process_time() - began
    good = [unit.id for unit in result.model.units if unit.quality.verdict == "good"]
    np.savez(out / f"{folder.name}.npz", sample=result.spikes.sample, unit=result.spikes.unit, good=good, cpu_s=cpu_s)


if __name__ == "__main__":
    for dotted_name, value in json.loads(sys.argv[2]).items():
        change(dotted_name, value)
    rtsort.sort(np.random.default_rng(0).standard_normal((90000, 2)), 30000.0)  # Loads the kernels, outside the timing.
    for folder in sys.argv[3:]:
        sort(Path(folder), Path(sys.argv[1]))
