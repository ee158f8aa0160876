"""A recording, read lazily in blocks."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rtsort.core.arrays import RawArray
from rtsort.core.errors import RtsortError
from rtsort.core.limits import LOWEST_RATE_HZ
from rtsort.core.records import TrialMarker
from rtsort.sources.base import StreamInfo

BLOCK_VALUES = 1 << 19
"""Samples times channels in a block: large enough to read quickly, small enough to stay in the cache."""
SHORTEST_BLOCK = 1024


@dataclass(frozen=True)
class Recording:
    info: StreamInfo
    n_samples: int | None
    """Without the gaps. None if it has no end."""
    blocks: Callable[[], Iterator[tuple[int, RawArray]]]
    """Starts from the beginning, and yields the first sample's index and (n_samples, n_channels). A jump is a gap."""
    is_gapless: bool = False
    """Whether it is known to have no gaps, without reading it."""
    doubts: tuple[str, ...] = ()
    """Signs that it is being misread, each as a message that names the cure."""
    markers: Callable[[], Iterable[TrialMarker]] = tuple
    """Reads the trial markers that come with it, in the order of their samples."""
    span_start: int | None = None
    """If this is only a span of the recording: the index at which the span, and so `blocks`, begins."""


def block_length(n_channels: int) -> int:
    return max(SHORTEST_BLOCK, BLOCK_VALUES // n_channels)


def from_mapping(info: StreamInfo, n_samples: int, mapping: Callable[[], RawArray]) -> Recording:
    """`mapping` gives (n_samples, n_channels). It is made anew for each block, so that read pages are let go."""

    def blocks() -> Iterator[tuple[int, RawArray]]:
        length = block_length(info.n_channels)
        for first in range(0, n_samples, length):
            stop = min(first + length, n_samples)
            yield first, np.array(mapping()[first:stop], order="C")

    return Recording(info, n_samples, blocks, is_gapless=True)


def from_frames(info: StreamInfo, path: Path, dtype: np.dtype, offset: int = 0) -> Recording:
    """A file of interleaved channels, after a header of `offset` bytes. A last, partial frame is left out."""
    n_samples = (path.stat().st_size - offset) // (info.n_channels * dtype.itemsize)
    raw_file: dict[str, str | int] = {"path": str(path.resolve()), "dtype": dtype.name}
    if offset:
        raw_file["offset"] = offset
    info = dataclasses.replace(info, raw_file=raw_file)
    return from_mapping(info, n_samples, lambda: np.memmap(path, dtype, "r", offset, (n_samples, info.n_channels)))


@dataclass(frozen=True)
class Stream:
    """One of the signals that a file or folder holds."""

    name: str
    rate_hz: float
    n_channels: int
    is_neural: bool
    open: Callable[[], Recording]


def choose_stream(path: Path, streams: list[Stream], wanted: str | None) -> Recording:
    """The stream that is named, or else the only one that can hold spikes."""
    if not streams:
        raise RtsortError(f"{path} holds no continuous signal. Sorting needs the wideband or spike-band samples.")
    if wanted:
        exact = [stream for stream in streams if wanted.lower() == stream.name.lower()]
        fitting = exact or [stream for stream in streams if wanted.lower() in stream.name.lower()]
        problem = f"--stream {wanted} matches {len(fitting) or 'none'} of the streams in {path}. Name one"
    else:
        fitting = [stream for stream in streams if stream.is_neural and stream.rate_hz >= LOWEST_RATE_HZ]
        problem = f"{path} has several streams that could hold spikes. Choose one with --stream"
        if not fitting and max(stream.rate_hz for stream in streams) < LOWEST_RATE_HZ:
            problem = (
                f"{path} is too slow for spikes, which need at least {LOWEST_RATE_HZ:g} Hz. "
                "Find the wideband file. It has"
            )
        elif not fitting:
            problem = f"{path} has no electrode signal that is fast enough for spikes. To sort another, give --stream"
    if len(fitting) != 1:
        listed = fitting or streams
        choices = [f"{stream.name!r} ({stream.n_channels} channels, {stream.rate_hz:.10g} Hz)" for stream in listed]
        raise RtsortError(f"{problem}: {', '.join(choices)}.")
    return fitting[0].open()
