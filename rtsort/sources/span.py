"""A span of time out of a recording."""

import dataclasses
import itertools
import math
from collections.abc import Iterator

from rtsort.core.arrays import RawArray
from rtsort.core.errors import RtsortError
from rtsort.sources.recording import Recording


def cut_span(recording: Recording, start_s: float | None, end_s: float | None) -> Recording:
    """The samples keep their numbers, so spike times and markers still count from the start of the whole recording."""
    if start_s is None and end_s is None:
        return recording
    for flag, time_s in (("--start-s", start_s), ("--end-s", end_s)):
        if time_s is not None and not 0 <= time_s < 1e9:
            raise RtsortError(f"{flag} is {time_s:g}, but it should be seconds from the recording's start.")
    start_s = start_s or 0.0
    if end_s is not None and end_s <= start_s:
        raise RtsortError(f"--end-s is {end_s:g}, but the span starts at {start_s:g} s. Give its end, not its length.")
    rate_hz = recording.info.rate_hz
    start = round(start_s * rate_hz)
    end = math.inf if end_s is None else round(end_s * rate_hz)

    def blocks() -> Iterator[tuple[int, RawArray]]:
        for first, block in recording.blocks():
            if first >= end:
                return
            n_before = max(0, start - first)
            n_until_end = int(min(len(block), end - first))
            if n_before < n_until_end:
                yield first + n_before, block[n_before:n_until_end]

    if recording.n_samples is None and end_s is None:  # Neither has an end.
        return dataclasses.replace(recording, blocks=blocks, span_start=start)
    if recording.n_samples is None:  # Its markers have no end either, and those after the span would be counted.
        endless = recording.markers
        recording = dataclasses.replace(
            recording, markers=lambda: itertools.takewhile(lambda marker: marker.sample < end, endless())
        )
    if recording.is_gapless and recording.n_samples:
        n_samples = int(min(end, recording.n_samples)) - start
        length = f" It lasts {recording.n_samples / rate_hz:.6g} s."
    else:
        n_samples = sum(len(block) for _, block in blocks())
        length = ""
    if n_samples <= 0:
        raise RtsortError(
            f"{recording.info.name} has no samples in the span from {start_s:g} s.{length} "
            "Give --start-s and --end-s in seconds from its start."
        )
    return dataclasses.replace(recording, n_samples=n_samples, blocks=blocks, is_gapless=False, span_start=start)
