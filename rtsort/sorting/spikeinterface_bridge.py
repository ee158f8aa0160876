"""rtsort as a sorter for SpikeInterface's objects."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from rtsort.core.arrays import RawArray
from rtsort.core.model import Model
from rtsort.core.probe import Probe
from rtsort.core.records import follow_merges
from rtsort.core.settings import Settings
from rtsort.sorting.offline import sort_all
from rtsort.sorting.pipeline import Pipeline
from rtsort.sources.recording import block_length


def segment_blocks(recording: Any, segment: int) -> Iterator[tuple[int, RawArray]]:
    n_samples = recording.get_num_samples(segment)
    length = block_length(recording.get_num_channels())
    for first in range(0, n_samples, length):
        end = min(first + length, n_samples)
        yield first, recording.get_traces(segment_index=segment, start_frame=first, end_frame=end)


def probe_of(recording: Any) -> Probe | None:
    if not (recording.has_probe() or "location" in recording.get_property_keys()):
        return None
    groups = recording.get_channel_groups()
    shanks = None if groups is None else np.unique(groups, return_inverse=True)[1]
    return Probe(recording.get_channel_locations(), shanks)


def sort_spikeinterface(recording: Any, *, settings: Settings | None = None, model: Model | None = None) -> Any:
    """Sort a SpikeInterface recording, which needs no preprocessing, and return a `Sorting` without unsorted spikes.

    Channel locations and groups are used if it has them. Segments are sorted in turn, and share unit ids.
    """
    from spikeinterface.core import NumpySorting

    rate_hz = recording.get_sampling_frequency()
    probe = probe_of(recording)
    results = []
    events = []
    for segment in range(recording.get_num_segments()):
        pipeline = Pipeline(rate_hz, recording.get_num_channels(), probe=probe, settings=settings, model=model)
        result = sort_all(partial(segment_blocks, recording, segment), pipeline)
        results.append(result)
        events += [event.plain() for event in result.events]
        model = result.model

    labelled = [result.spikes[result.spikes.unit >= 0] for result in results]
    labels = [follow_merges(spikes.unit, events) for spikes in labelled]
    ids = np.unique(np.concatenate(labels))
    samples = [spikes.sample for spikes in labelled]
    sorting = NumpySorting.from_samples_and_labels(samples, labels, rate_hz, unit_ids=ids)
    verdicts: dict[int, str] = {}
    for unit in (unit for result in results if result.model for unit in result.model.units):
        if not (unit.quality.provisional and unit.id in verdicts):  # A short segment says too little to overrule.
            verdicts[unit.id] = unit.quality.verdict
    verdicts = {unit.id: verdicts[unit.id] for unit in model.units} if model else {}
    sorting.set_property("verdict", np.array([verdicts.get(label, "retired") for label in ids], str))
    return sorting
