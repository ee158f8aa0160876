"""Keeps TDT's library empty, whatever the daemon is busy with.

The library holds the stream in a list, and removing k samples from a list of N takes up to k times N steps. Meanwhile
its own thread cannot add to the list, and after as little as 0.2 s of that, the library ends the whole process. So
samples must never wait in the library. They wait here, where a backlog costs only memory.
"""

import logging
import threading
import time
from collections import deque
from typing import NamedTuple

import numpy as np

from rtsort.core.arrays import Float64Array, Int64Array, RawArray
from rtsort.sources.base import SourceLost
from rtsort.sources.live.po8e_library import Card
from rtsort.system import clock

logger = logging.getLogger(__name__)

UNATTENDED_S = 0.01
"""If the daemon has not emptied the library for this long, the collector's own thread does it."""
FLUSH_STEPS = 2_000_000
"""The most steps that one removal may take. They last some milliseconds, far from the 0.2 s that would be fatal."""
BETWEEN_FLUSHES_S = 2e-4
"""The pause in which the library's thread can get at its list."""
LONG_BACKLOG_SAMPLES = 10_000
"""From about this length, removing a sample from the library takes as long as the RZ takes to send the next."""
CATCH_UP_S = 0.5
CATCH_UP_SHARE = 0.75
"""A long backlog is given up unless it shrinks to this share of its length every CATCH_UP_S."""
HELD_S = 30.0
"""How much of the stream is held for the daemon. The card's full speed fills 375 MB in that time."""


def safe_to_remove(n_ready: int) -> int:
    """How many samples may be removed at once from a library that holds `n_ready`."""
    n_affordable = FLUSH_STEPS // max(1, n_ready)
    return min(n_ready, max(1, n_affordable))


class Block(NamedTuple):
    samples: RawArray
    """(n_samples, n_channels), as bytes of the right size. The card does not tell their type."""
    offsets: Int64Array
    """(n_samples,), as the library gives them."""
    acquired_by: Float64Array
    """(n_samples,) times on the daemon's clock. No sample is younger than its time."""

    def part(self, rows: slice) -> "Block":
        return Block(self.samples[rows], self.offsets[rows], self.acquired_by[rows])


class Collector:
    """Moves samples from an open card to a queue, until it is closed.

    The daemon does the moving itself with `poll` while it has time, since handing samples from one thread to another
    would add to their delay. The collector's thread stands in while the daemon loads or is busy.
    """

    def __init__(self, card: Card, rate_hz: float) -> None:
        self.failure: str | None = None
        """Why no more samples will be collected. The library forgets an error only when the card is released."""
        self.n_held = 0
        self.has_overflowed = False
        """Whether samples were dropped because nobody took them."""
        self.silent_at_first_s = 0.0
        """For how long the card was seen to be empty before its first sample."""
        self.arrived = clock.now()
        """When samples last came, or the card was opened."""
        self._card = card
        self._rate_hz = rate_hz
        self._layout: tuple[int, int] | None = None
        self._blocks: deque[Block] = deque()
        self._emptied_at = clock.now()
        self._backlog_noted: tuple[float, int] | None = None
        """While the library holds more than can be removed at once: a time, and how many samples it held then."""
        self._card_lock = threading.RLock()  # The garbage collector may call `close` on a thread that holds it.
        self._queue_lock = threading.Lock()
        self._is_closed = threading.Event()
        threading.Thread(target=self._stand_in, name="po8e", daemon=True).start()

    def poll(self) -> None:
        """Collect what has arrived. A backlog is left to the collector's thread."""
        if self._backlog_noted is None and self._card_lock.acquire(blocking=False):
            try:
                self._collect()
            finally:
                self._card_lock.release()

    def take(self, most_samples: int) -> Block | None:
        """The oldest samples in the queue."""
        parts = []
        n_wanted = most_samples
        with self._queue_lock:
            while self._blocks and n_wanted:
                block = self._blocks.popleft()
                if len(block.samples) > n_wanted:
                    self._blocks.appendleft(block.part(slice(n_wanted, None)))
                    block = block.part(slice(n_wanted))
                parts.append(block)
                n_wanted -= len(block.samples)
                self.n_held -= len(block.samples)
        if len(parts) > 1:
            return Block(*(np.concatenate(field) for field in zip(*parts, strict=True)))
        return parts[0] if parts else None

    def put_back(self, block: Block) -> None:
        with self._queue_lock:
            self._blocks.appendleft(block)
            self.n_held += len(block.samples)

    def drop_held(self) -> None:
        with self._queue_lock:
            self._blocks.clear()
            self.n_held = 0
            self.has_overflowed = False

    def close(self) -> None:
        self._is_closed.set()
        with self._card_lock:
            self._card.release()

    def _stand_in(self) -> None:
        while not self.failure and not self._is_closed.wait(BETWEEN_FLUSHES_S if self._backlog_noted else UNATTENDED_S):
            if self._backlog_noted or clock.now() - self._emptied_at >= UNATTENDED_S:
                with self._card_lock:
                    self._collect()

    def _collect(self) -> None:
        """Move as many samples as can safely be removed from the library at once."""
        if self.failure or self._is_closed.is_set():
            return
        try:
            asked = clock.now()
            n_ready = self._card.n_ready()
            n_safe = safe_to_remove(n_ready)
            if self._is_falling_behind(n_ready):
                self._start_afresh()
            elif n_ready:
                self._copy(n_safe, n_ready)
                self._discard(n_safe)
            elif self._layout is None:
                self.silent_at_first_s = asked - self.arrived
        except SourceLost as error:
            self.failure = str(error)
            self._card.release()  # Nothing would empty it from now on.
            return
        if n_safe == n_ready:
            self._backlog_noted = None
            self._emptied_at = asked
        elif self._backlog_noted is None:
            self._backlog_noted = (asked, n_ready)

    def _discard(self, n_samples: int) -> None:
        """The library is asked again, since its list may have grown long if this thread was held up after copying."""
        n_left = n_samples
        while n_now := min(n_left, safe_to_remove(self._card.n_ready())):
            self._card.discard(n_now)
            n_left -= n_now
            if not n_left:
                return
            time.sleep(BETWEEN_FLUSHES_S)

    def _is_falling_behind(self, n_ready: int) -> bool:
        if self._backlog_noted is None:
            return False
        noted_at, n_ready_then = self._backlog_noted
        if clock.now() - noted_at < CATCH_UP_S:
            return False
        self._backlog_noted = (clock.now(), n_ready)
        return n_ready > max(LONG_BACKLOG_SAMPLES, CATCH_UP_SHARE * n_ready_then)

    def _start_afresh(self) -> None:
        """Copy the whole backlog, and be rid of it by releasing the card. The offsets show what is missed meanwhile."""
        self._card.stop()
        n_ready = self._card.n_ready()
        if n_ready:
            self._copy(n_ready, n_ready)
        self._card.release()
        self._card.open()
        logger.info("The PO8e card was opened again, since TDT's library held %d samples, too many to empty.", n_ready)

    def _copy(self, n_samples: int, n_ready: int) -> None:
        """Add the oldest `n_samples` of the library's `n_ready` to the queue."""
        self.arrived = clock.now()
        self._layout = self._layout or self._card.layout()
        samples, offsets = self._card.peek(n_samples, *self._layout)
        # All the samples behind one were acquired after it, which took time.
        n_behind = n_ready - 1 - np.arange(n_samples)
        block = Block(samples, offsets, self.arrived - n_behind / self._rate_hz)
        with self._queue_lock:
            self._blocks.append(block)
            self.n_held += n_samples
            while self.n_held > HELD_S * self._rate_hz and len(self._blocks) > 1:
                self.n_held -= len(self._blocks.popleft().samples)
                self.has_overflowed = True
