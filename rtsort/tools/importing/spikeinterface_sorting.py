"""`rtsort import` for SpikeInterface's objects."""

import itertools
import logging
from typing import Any

import numpy as np

from rtsort.core.errors import RtsortError
from rtsort.core.model import Model
from rtsort.core.settings import Settings
from rtsort.sorting.checks import check_kind
from rtsort.sorting.spikeinterface_bridge import probe_of, segment_blocks
from rtsort.tools.importing.clusters import Clusters
from rtsort.tools.importing.recipe import import_clusters

logger = logging.getLogger(__name__)

GROUP_PROPERTIES = ("KSLabel", "quality")
"""The later overrules the earlier. `read_phy` calls Phy's group `quality`, since `group` is the shank there."""
SOURCE = "The sorting"


def import_spikeinterface(sorting: Any, recording: Any, *, settings: Settings | None = None) -> Model:
    """Make a model with the units of a SpikeInterface sorting, as `rtsort import` does.

    `recording` is the one that was sorted, without preprocessing, as the daemon will get it. Units keep their ids if
    these are all whole numbers, or strings of digits. If not, they are numbered in order and named after their ids.
    A unit whose `quality` property is `noise` is subtracted and never published. One that cannot be imported is left
    out with a warning. In the model, `quality.miss_rate` and `quality.false_rate` say how well each is reproduced.
    """
    check_kind("settings", settings, Settings, "rtsort.Settings(...)")
    if not (hasattr(sorting, "get_unit_spike_train") and hasattr(recording, "get_traces")):
        raise RtsortError("import_spikeinterface takes a SpikeInterface sorting, and then its recording.")
    n_segments = recording.get_num_segments()
    if sorting.get_num_segments() != n_segments:
        raise RtsortError(
            f"The sorting has {sorting.get_num_segments()} segments and the recording has {n_segments}. "
            "Give the recording that was sorted."
        )
    blocks = itertools.chain.from_iterable(segment_blocks(recording, segment) for segment in range(n_segments))
    imported = import_clusters(
        _clusters_of(sorting, recording),
        blocks,
        recording.get_sampling_frequency(),
        recording.get_num_channels(),
        probe_of(recording),
        None,
        settings or Settings(),
    )
    for report in imported.clusters:
        if report.left_out:
            logger.warning("Unit %s is left out: %s.", report.name or report.id, report.left_out)
    return imported.model


def _clusters_of(sorting: Any, recording: Any) -> Clusters:
    """With the segments one after another."""
    texts = [str(unit) for unit in sorting.get_unit_ids()]
    numbers = [int(text) for text in texts if text.isdecimal()]
    keeps_ids = len(set(numbers)) == len(texts)
    ids = numbers if keeps_ids else list(range(len(texts)))
    names = _property(sorting, "name", ids) if keeps_ids else dict(zip(ids, texts, strict=True))
    groups: dict[int, str] = {}
    for key in GROUP_PROPERTIES:
        groups |= {cluster: group.lower() for cluster, group in _property(sorting, key, ids).items()}

    samples = [np.empty(0, np.int64)]
    labels = [np.empty(0, np.int64)]
    segment_start = 0
    for segment in range(recording.get_num_segments()):
        for cluster, unit in zip(ids, sorting.get_unit_ids(), strict=True):
            train = sorting.get_unit_spike_train(unit, segment_index=segment).astype(np.int64)
            samples.append(segment_start + train)
            labels.append(np.full(len(train), cluster))
        segment_start += recording.get_num_samples(segment)
    rate_hz = sorting.get_sampling_frequency()
    return Clusters(SOURCE, np.concatenate(samples), np.concatenate(labels), groups, names, rate_hz)


def _property(sorting: Any, key: str, ids: list[int]) -> dict[int, str]:
    """Its values that are text and not empty, by id."""
    values = sorting.get_property(key)
    if values is None:
        return {}
    texts = {cluster: value for cluster, value in zip(ids, values.tolist(), strict=True) if isinstance(value, str)}
    return {cluster: text for cluster, text in texts.items() if text not in ("", "nan")}
