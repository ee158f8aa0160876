"""Serves a recording as a real LSL stream."""

import contextlib
import time
from collections.abc import Callable, Iterator

import numpy as np

from rtsort.core.arrays import RawArray
from rtsort.sources.base import EndOfStream
from rtsort.sources.live.lsl_inlet import INLET_BUFFER_S, import_pylsl
from rtsort.sources.live.replay import ReplaySource
from rtsort.sources.recording import Recording

DRAIN_S = 0.5
"""Samples that a receiver has not pulled are lost when the outlet closes, so it stays this long after the last."""
POLL_S = 0.1
"""The longest wait before `should_stop` is asked again."""


def looped(recording: Recording) -> Recording:
    def blocks() -> Iterator[tuple[int, RawArray]]:
        start = 0
        end = 0
        while True:
            for first, block in recording.blocks():
                yield start + first, block
                end = start + first + len(block)
            start = end

    return Recording(recording.info, None, blocks)


def emulate(recording: Recording, name: str, chunk_ms: float, wait: bool, should_stop: Callable[[], bool]) -> None:
    """Each sample is stamped with the time it was due. With `wait`, play starts when a receiver connects."""
    pylsl = import_pylsl()
    info = recording.info
    _, first_block = next(recording.blocks())
    dtype = np.dtype(np.int16 if first_block.dtype == np.int16 else np.float32)
    description = pylsl.StreamInfo(name, "ephys", info.n_channels, info.rate_hz, dtype.name, f"rtsort-emulate-{name}")
    if info.channel_names:
        description.set_channel_labels(list(info.channel_names))
    if info.uv_per_bit:
        description.desc().append_child_value("uv_per_bit", repr(info.uv_per_bit))
    outlet = pylsl.StreamOutlet(description, max_buffered=INLET_BUFFER_S)
    while wait and not should_stop() and not outlet.wait_for_consumers(POLL_S):
        pass
    with contextlib.closing(ReplaySource(recording, chunk_ms)) as replay, contextlib.suppress(EndOfStream):
        replay.connect()
        replay.start()
        while not should_stop():
            if chunk := replay.read(POLL_S):
                outlet.push_chunk(np.require(chunk.samples, dtype, ["C", "W"]), chunk.stamps)
    time.sleep(DRAIN_S)
