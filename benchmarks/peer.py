"""Sorts a recording with an offline sorter at its defaults, on one thread.

python -m benchmarks.peer SORTER RECORDING_FOLDER OUT
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import probeinterface

from benchmarks.common import load_truth


def by_spikeinterface(sorter, folder, truth):
    import spikeinterface.core as core
    from spikeinterface.sorters import run_sorter

    recording = core.read_binary(
        folder / "recording.bin",
        truth["rate"],
        "int16",
        truth["channels"],
        gain_to_uV=truth["uv_per_bit"],
        offset_to_uV=0,
    )
    recording.set_probegroup(probeinterface.read_probeinterface(folder / "probe.json"))
    core.set_global_job_kwargs(n_jobs=1, progress_bar=False)
    with tempfile.TemporaryDirectory() as scratch:
        spikes = run_sorter(sorter, recording, Path(scratch) / "work").to_spike_vector()
    return spikes["sample_index"], spikes["unit_index"]


def by_spikesift(folder, truth):
    import spikesift

    (probe,) = probeinterface.read_probeinterface(folder / "probe.json").probes
    recording = spikesift.Recording(
        binary_file=str(folder / "recording.bin"),
        data_type="int16",
        probe_geometry=probe.contact_positions[np.argsort(probe.device_channel_indices)],
        sampling_frequency=truth["rate"],
    )
    result = spikesift.perform_spike_sorting(recording, verbose=False)
    spikes = sorted((sample, unit) for unit in result.cluster_ids() for sample in result.spikes(unit))
    return np.array(spikes, np.int64).reshape(-1, 2).T


if __name__ == "__main__":
    sorter, folder, out = sys.argv[1], Path(sys.argv[2]), Path(sys.argv[3])
    truth = load_truth(folder)
    sample, unit = by_spikesift(folder, truth) if sorter == "spikesift" else by_spikeinterface(sorter, folder, truth)
    out.mkdir(parents=True, exist_ok=True)
    np.save(out / "spike_times.npy", sample)
    np.save(out / "spike_clusters.npy", unit)
