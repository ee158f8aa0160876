"""Spike counts in regular bins, for decoders."""

import contextlib
import math
from collections import Counter, defaultdict, deque
from collections.abc import Generator, Sequence
from typing import NamedTuple

from rtsort.client.feed import Feed, Message
from rtsort.core.errors import RtsortError
from rtsort.core.records import UNSORTED
from rtsort.core.trust import TrustLog
from rtsort.system import clock
from rtsort.wire import protocol
from rtsort.wire.access import Key

SILENCE_S = 1.0
"""A daemon whose status is older than this cannot be trusted to be counting."""
OFFSET_MESSAGES = 20
"""The clocks' offset is taken from this many of the latest `status` messages."""
_SPOILING_KINDS = ("gap", "artefact", "source_lost")
_LIVE_STATES = ("learning", "sorting")


class Bin(NamedTuple):
    start: float
    """Seconds on the daemon's LSL clock."""
    counts: list[int]
    """One per unit asked for, in that order."""
    n_late: int
    """Of those counted, how many belonged to an earlier bin that had already been given out."""
    complete: bool
    """False if spikes may be missing or wrong: after lost messages, a gap or an artefact, while the daemon is not
    sorting, or while a unit that is counted lies on sites that cannot be trusted."""


class _BinCounter:
    def __init__(self, units: Sequence[int], bin_s: float) -> None:
        self.bin_s = bin_s
        self.index: int | None = None
        """Of the open bin, which starts at `index * bin_s` on the daemon's clock."""
        self._columns = {unit: column for column, unit in enumerate(units)}
        self._counts: defaultdict[int, Counter[int]] = defaultdict(Counter)
        self._offsets_s: deque[float] = deque(maxlen=OFFSET_MESSAGES)
        self._n_late = 0
        self._is_spoilt = True
        self._trusted_until = -math.inf
        self._trust = TrustLog(most_ended=0)
        self._affected_until = -math.inf
        """Infinite while a unit that is counted is in a spell, and then the time at which that was said to be over."""

    def _daemon_time(self) -> float | None:
        """The status that took least time to arrive gives the clocks' offset."""
        return clock.now() + max(self._offsets_s) if self._offsets_s else None

    def seconds_to_end(self) -> float | None:
        """Until the open bin ends, or None if no status has come yet. The first call after one opens the first bin."""
        now = self._daemon_time()
        if now is None:
            return None
        if self.index is None:
            self.index = math.floor(now / self.bin_s)
        return (self.index + 1) * self.bin_s - now

    def take(self, message: Message) -> None:
        body = message.body
        if message.n_lost > 0 or body.get("kind") in _SPOILING_KINDS:
            self._is_spoilt = True
        if message.topic == "status":
            self._offsets_s.append(body["time"] - clock.now())
            is_live = body["state"] in _LIVE_STATES and not body["behind"]
            self._trusted_until = body["time"] + SILENCE_S if is_live else -math.inf
        elif body.get("kind") == "unit_merged" and body["unit"] in self._columns:
            self._columns.setdefault(body["into"], self._columns[body["unit"]])
        elif message.topic == "spikes" and self.index is not None:
            for time, unit in zip(body["time"], body["unit"], strict=True):
                if unit in self._columns:
                    index = math.floor(time / self.bin_s)
                    if index < self.index:
                        self._n_late += 1
                    self._counts[max(index, self.index)][self._columns[unit]] += 1
        if message.topic != "spikes":
            self._follow_trust(message)

    def _follow_trust(self, message: Message) -> None:
        if message.topic == "status":
            self._trust.take_status(message.body)
        else:
            self._trust.take_event(message.body)
        # Unsorted spikes come from every site, so any spell affects them.
        affected = self._trust.units | {UNSORTED} if self._trust.open else set()
        if not affected.isdisjoint(self._columns):
            self._affected_until = math.inf
        elif self._affected_until == math.inf:
            self._affected_until = message.body["time"]
            self._is_spoilt = True

    def close_bin(self, n_units: int) -> Bin:
        assert self.index is not None
        counts = self._counts.pop(self.index, Counter())
        start = self.index * self.bin_s
        complete = not self._is_spoilt and self._affected_until <= start < self._trusted_until
        closed = Bin(start, [counts[column] for column in range(n_units)], self._n_late, complete)
        self.index += 1
        self._n_late = 0
        self._is_spoilt = False
        return closed


def count_spikes(
    units: Sequence[int],
    bin_ms: float,
    endpoint: str = protocol.DEFAULT_ENDPOINT,
    *,
    wait_ms: float = 5.0,
    key: Key | None = None,
) -> Generator[Bin, None, None]:
    """Yield a `Bin` every `bin_ms`, empty ones too, from when the daemon is first heard.

    Each is given out `wait_ms` after its end, which should exceed the latency of nearly every spike.
    """
    if not (bin_ms >= 1 and wait_ms >= 0) or len(set(units)) != len(units):
        raise RtsortError(f"Bins need a bin_ms of 1 or more and units without repeats, not {bin_ms} and {units}.")
    return _bins(list(units), bin_ms / 1000, endpoint, wait_ms / 1000, key)


def _bins(units: list[int], bin_s: float, endpoint: str, wait_s: float, key: Key | None) -> Generator[Bin, None, None]:
    counter = _BinCounter(units, bin_s)
    with contextlib.closing(Feed([endpoint], ("spikes", "status", "event"), key)) as feed:
        while True:
            to_end_s = counter.seconds_to_end()
            left_s = None if to_end_s is None else to_end_s + wait_s
            if message := feed.receive(left_s):
                counter.take(message)
            elif left_s is not None:
                yield counter.close_bin(len(units))
