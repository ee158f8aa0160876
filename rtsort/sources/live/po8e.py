"""TDT's PO8e streaming card. hardware/README.md says how to set it up, and what has been tested."""

import ctypes
import logging
import re
import time
import weakref

import numpy as np

from rtsort import system
from rtsort.config import Input
from rtsort.core.arrays import Float32Array, Int64Array
from rtsort.core.errors import RtsortError
from rtsort.core.limits import check_channels, check_rate
from rtsort.sources.base import Chunk, Source, SourceLost, StreamInfo, check_counter, spike_channels
from rtsort.sources.live.po8e_collector import UNATTENDED_S, Collector
from rtsort.sources.live.po8e_library import Card, load_library
from rtsort.system import clock

logger = logging.getLogger(__name__)

USUAL_DTYPES = {1: "int8", 2: "int16", 4: "float32"}
"""By the bytes in a sample, which is all that the card tells of its type."""
OPENING_SAMPLES = 16
"""Enough to tell the usual step between offsets, even if a loss falls among them."""
LISTEN_S = 1.0
"""How long one attempt to connect waits for the stream."""
POLL_S = 5e-4
"""The pause between looks at an empty card. Half of it adds to the average delay of a spike."""
READ_SAMPLES = 4096
"""The most in one chunk, so that emptying a long backlog does not hold up the daemon's other work."""
AWAITED_S = 0.1
"""A stream that is running already reaches a newly opened card sooner than this."""
ENDED_S = 1.0
"""A stream that has been silent for this long when the daemon is ready has come and gone."""
OFFSET_RANGE = 2**32
"""Offsets are unsigned 32-bit numbers, so they return to 0 after 48.9 hours at 24414 Hz."""
LONGEST_WRAPPED_JUMP = 2**22
"""A lower offset than the last has wrapped if it is at most this far ahead, some minutes. Otherwise the RZ has begun a
new stream."""


def open_po8e(address: str, options: Input) -> Source:
    """`address` is empty, `CARD` or `CARD:PORT`. Both count from 0."""
    match = re.fullmatch(r"(?:([0-9])(?::([01]))?)?", address)
    if not match:
        raise RtsortError(
            f"po8e:{address} names no card. Write po8e: for the first, or po8e:CARD:PORT, such as po8e:0:1. "
            "A port is 0 or 1."
        )
    if not options.rate:
        raise RtsortError("The PO8e does not tell its sampling rate. Give the exact --rate, such as 24414.0625.")
    check_rate(options.rate)
    index = int(match[1] or 0)
    port = int(match[2] or 0)
    return Po8eSource(load_library(options.po8e_library), index, port, options.rate, options)


def looks_like_integers(samples: Float32Array) -> bool:
    """Whether these float32 are really int32: small ones then read as subnormal, or as NaN if they are negative."""
    values = samples[samples.view(np.int32) != 0]
    with np.errstate(invalid="ignore"):
        is_ordinary = np.abs(values) >= np.finfo(np.float32).tiny
    return bool(is_ordinary.sum() < len(values) / 2)


def offset_jumps(offsets: Int64Array, previous: int) -> Int64Array:
    """How far each offset is ahead of the one before it, allowing for wraps. It is negative where a stream begins."""
    jumps = offsets - np.concatenate(([previous], offsets[:-1]))
    has_wrapped = (jumps < 0) & (jumps + OFFSET_RANGE <= LONGEST_WRAPPED_JUMP)
    return np.where(has_wrapped, jumps + OFFSET_RANGE, jumps)


class Po8eSource(Source):
    """Each sample comes with its offset in the RZ's stream. An overflow of the RZ's buffer shows as a jump in them.

    The library cannot tell the end of a stream from a short delay, so the end shows only as silence.
    """

    def __init__(self, library: ctypes.CDLL, index: int, port: int, rate_hz: float, options: Input) -> None:
        self.name = f"po8e:{index}:{port}"
        self.counter_channel = options.counter_channel
        self._library = library
        self._index = index
        self._port = port
        self._rate_hz = rate_hz
        self._dtype_name = options.dtype
        self._collector: Collector | None = None
        self._expects_stream = False
        """Whether the card is open for a stream that has not been connected to yet."""
        self._came_before_stream = False

    def connect(self) -> StreamInfo:
        collector = self._collector or self._open_card()
        self._await_stream(collector)
        opening = collector.take(OPENING_SAMPLES)
        assert opening
        collector.put_back(opening)
        n_channels = opening.samples.shape[1]
        check_channels(n_channels)
        check_counter(self.counter_channel, n_channels)
        self._dtype = self._choose_dtype(opening.samples.itemsize)
        if self._dtype == np.float32 and looks_like_integers(opening.samples.view(np.float32)):
            raise RtsortError(f"{self.name} sends integers, not float32. Give --dtype int32, or stream floats.")
        self._dtype_name = self._dtype.name  # Units that were learned on one scale are useless on another.

        # TDT's example expects offsets to rise by one, but does not promise it, so the step is measured.
        self._offset_step = int(np.median(np.diff(opening.offsets)))
        if self._offset_step <= 0 and self.counter_channel is None:
            raise RtsortError(
                f"{self.name} does not number its samples, so a loss would go unnoticed. "
                "Update TDT's library, or stream a channel that counts samples and give --counter-channel."
            )
        self._last_offset: int | None = None
        self._last_number = 0
        electrodes = spike_channels(None, n_channels, self.counter_channel)
        return StreamInfo(self.name, self._rate_hz, n_channels, spike_channels=electrodes)

    def start(self) -> None:
        """A stream that was waited for is kept from its first sample, so that its samples count as in the RZ.

        Any other is joined at the present.
        """
        collector = self._collector
        assert collector
        was_awaited = self._came_before_stream or collector.silent_at_first_s > AWAITED_S
        collector.poll()
        has_ended = clock.now() - collector.arrived > ENDED_S
        if not was_awaited or has_ended or collector.has_overflowed:
            collector.drop_held()

    def read(self, timeout_s: float) -> Chunk | None:
        collector = self._collector
        assert collector
        deadline = clock.now() + timeout_s
        while True:
            collector.poll()
            failure = collector.failure  # The samples that came before a failure are still given.
            if block := collector.take(READ_SAMPLES):
                break
            if failure:
                raise SourceLost(failure)
            if clock.now() >= deadline:
                return None
            time.sleep(POLL_S)

        try:
            number, count = self._next_stretch(block.offsets)
        except SourceLost:
            collector.put_back(block)  # These are the first samples of the next connection.
            self._expects_stream = True
            self._came_before_stream = True
            raise
        if count < len(block.samples):
            collector.put_back(block.part(slice(count, None)))
        return Chunk(block.samples[:count].view(self._dtype), float(block.acquired_by[count - 1]), number)

    def close(self) -> None:
        """A card that expects a stream goes on collecting until this source is dropped.

        The daemon closes a source between attempts to connect, and the stream's first samples would be lost there.
        """
        if self._collector and (self._collector.failure or not self._expects_stream):
            self._close_collector()
            self._collector = None

    def _open_card(self) -> Collector:
        system.unpin_thread()  # The library's thread takes a whole core, which must not be the one that sorts.
        self._collector = Collector(Card(self._library, self._index, self._port), self._rate_hz)
        # A card must always be released, also if the program ends while another thread is waiting for the stream.
        self._close_collector = weakref.finalize(self, self._collector.close)
        self._came_before_stream = False
        return self._collector

    def _await_stream(self, collector: Collector) -> None:
        deadline = clock.now() + LISTEN_S
        self._expects_stream = False
        while collector.n_held < OPENING_SAMPLES:
            if collector.failure:
                raise SourceLost(f"{self.name} cannot be read. {collector.failure}")
            if clock.now() >= deadline:
                # A few samples and then silence are the end of an earlier stream, and go with the card.
                has_stray_samples = collector.n_held > 0 and clock.now() - collector.arrived > AWAITED_S
                self._expects_stream = not has_stray_samples
                self._came_before_stream = True
                raise SourceLost(
                    f"No samples come from {self.name}. Start Preview or Record in Synapse, "
                    "with the signal connected to its PO8e object, and check the fibre."
                )
            time.sleep(UNATTENDED_S)

    def _choose_dtype(self, sample_bytes: int) -> np.dtype:
        usual = USUAL_DTYPES.get(sample_bytes)
        name = self._dtype_name or usual
        if name and np.dtype(name).itemsize == sample_bytes:
            return np.dtype(name)
        wanted = f", but {name} has {np.dtype(name).itemsize}" if name else ""
        raise RtsortError(
            f"A sample from {self.name} has {sample_bytes} bytes{wanted}. "
            f"Change the format in Synapse, or start rtsort with --dtype {usual or 'set to that format'}."
        )

    def _next_stretch(self, offsets: Int64Array) -> tuple[int | None, int]:
        """The number of the first of these samples in the RZ's stream, and how many follow without a loss."""
        step = self._offset_step
        if step <= 0:
            return None, len(offsets)
        if self._last_offset is None:
            logger.info("Reading %s from the RZ's offset %d.", self.name, offsets[0])
            self._last_offset = int(offsets[0]) - step
            self._last_number = self._last_offset // step
        jumps = offset_jumps(offsets, self._last_offset)
        first_jump = int(jumps[0])
        if first_jump <= 0 or first_jump % step:  # The card never repeats a sample.
            raise SourceLost("The RZ's stream has started again.")
        breaks = np.flatnonzero(jumps[1:] != step)
        count = int(breaks[0]) + 1 if len(breaks) else len(offsets)
        number = self._last_number + first_jump // step
        self._last_offset = int(offsets[count - 1])
        self._last_number = number + count - 1
        return number, count
