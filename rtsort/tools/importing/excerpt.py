"""The end of a sorted recording. It is read several times, so it is copied once into a temporary file."""

import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO

import numpy as np

from rtsort.core.arrays import Float64Array, RawArray
from rtsort.core.errors import RtsortError
from rtsort.core.model import Model
from rtsort.core.settings import Settings
from rtsort.engine.compiled import compile_model
from rtsort.engine.engine import LONGEST_BLOCK, Engine
from rtsort.learning.stretch import Stretch
from rtsort.sorting.offline import Blocks
from rtsort.sorting.schedule import STRETCH_S
from rtsort.tools.importing.clusters import Clusters

LONGEST_S = 300.0
"""Older spikes say little of where a neuron is now. A unit at 0.05 Hz still fires often enough in this time."""
MOST_VALUES = 2_000_000_000
"""Samples times channels. It bounds the temporary file, to 4 GB of int16, and the time that wide probes take."""
AFTER_LAST_SPIKE_S = 0.02
"""Room for the whole of the last spike."""
SAME_SPIKE_MS = 0.5
"""Two spikes of a cluster that are this close are one, reported twice."""


@dataclass(frozen=True, eq=False)
class Excerpt:
    """Its samples are counted from its own start, and leave any gaps out."""

    file: IO[bytes]
    dtype: np.dtype
    n_samples: int
    n_channels: int
    rate_hz: float
    trains: dict[int, Float64Array]
    """By cluster id, for every cluster of the sorting: the samples of its spikes in the excerpt, ascending."""

    def start_of_last(self, duration_s: float) -> int:
        return max(0, self.n_samples - round(duration_s * self.rate_hz))

    def blocks(self, start: int = 0, end: int | None = None) -> Iterator[tuple[int, RawArray]]:
        """The first sample's index, and (at most LONGEST_BLOCK, n_channels)."""
        end = self.n_samples if end is None else end
        frame_bytes = self.n_channels * self.dtype.itemsize
        for first in range(start, end, LONGEST_BLOCK):
            self.file.seek(first * frame_bytes)
            content = self.file.read(min(LONGEST_BLOCK, end - first) * frame_bytes)
            yield first, np.frombuffer(content, self.dtype).reshape(-1, self.n_channels).copy()

    def conditioned(self, model: Model, settings: Settings) -> Iterator[Stretch]:
        """The signal as the engine sees it with the noise of `model`: band-passed, referenced and cleaned."""
        n_sites = model.probe.n_channels
        engine = Engine(n_sites, self.rate_hz, settings)
        engine.install(compile_model(model, settings))
        stretch_samples = round(STRETCH_S * self.rate_hz)
        for start in range(0, self.n_samples, stretch_samples):
            length = min(stretch_samples, self.n_samples - start)
            stretch = Stretch(start, np.empty((n_sites, length), np.float32), np.empty(length, np.uint8))
            for first, block in self.blocks(start, stretch.end):
                raw = np.ascontiguousarray(block[:, model.probe.channels], np.float32)
                engine.process(raw, stretch.signal, stretch.blank, first - start)
            yield stretch


def copy_excerpt(clusters: Clusters, blocks: Blocks, rate_hz: float, n_channels: int, file: IO[bytes]) -> Excerpt:
    """Copy into `file` the part of the recording that ends with the sorting's last spike."""
    end = int(clusters.sample.max()) + round(AFTER_LAST_SPIKE_S * rate_hz)
    start = end - min(round(LONGEST_S * rate_hz), MOST_VALUES // n_channels)
    late = np.flatnonzero(clusters.sample >= start)
    late = late[np.argsort(clusters.sample[late], kind="stable")]
    sample = clusters.sample[late]
    position = np.full(len(late), np.nan)

    dtype: np.dtype | None = None
    n_copied = 0
    next_sample = 0
    for first, block in blocks:
        if next_sample and not clusters.counts_gaps:
            first = next_sample
        next_sample = first + len(block)
        kept_from = max(first, start)
        kept = block[kept_from - first : max(0, end - first)]
        if len(kept):
            dtype = kept.dtype if dtype is None else dtype
            _write(file, np.ascontiguousarray(kept, dtype).tobytes())
            inside = slice(*np.searchsorted(sample, [kept_from, kept_from + len(kept)]))
            position[inside] = sample[inside] - kept_from + n_copied
            n_copied += len(kept)
        if next_sample >= end:
            break
    clusters.check_length(next_sample, rate_hz)
    if dtype is None:
        raise RtsortError(f"The spikes of {clusters.source} all lie outside the recording. {clusters.cure()}")

    is_inside = ~np.isnan(position)
    labels = clusters.cluster[late][is_inside]
    position = position[is_inside]
    trains = {cluster: _without_repeats(position[labels == cluster], rate_hz) for cluster in clusters.ids}
    return Excerpt(file, dtype, n_copied, n_channels, rate_hz, trains)


def _write(file: IO[bytes], content: bytes) -> None:
    try:
        file.write(content)
        file.flush()
    except OSError as error:
        raise RtsortError(
            f"Cannot copy the end of the recording to {tempfile.gettempdir()}: {error.strerror}. "
            "Make room there, or set TMPDIR to another folder."
        ) from error


def _without_repeats(train: Float64Array, rate_hz: float) -> Float64Array:
    intervals = np.diff(train, prepend=-np.inf)
    return train[intervals > SAME_SPIKE_MS * rate_hz / 1000]
