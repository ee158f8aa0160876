"""Finds gaps and repeats by the sender's own count of its samples: their numbers, or a channel that counts them."""

from collections.abc import Callable

import numpy as np

from rtsort.core.arrays import Float64Array, Int64Array, RawArray
from rtsort.sources.base import SourceLost
from rtsort.sources.timing.runs import Run

REMEMBERED_S = 10.0
"""Samples that come again within this time are recognised."""
COUNTER_DOUBT_S = 0.5
NUMBER_DOUBT_S = 10.0
"""A count that jumps this much further than the clock has been set anew. A channel is doubted sooner than a number."""
WRAP_AGREEMENT = 0.0025
"""A counter has also gone round during a gap if the clock says so within this share of one round."""
CHECKED_STEPS = 4
"""After a jump, a counter rises by one again within this many samples. Anything else is no counter."""
RECOVERY_S = 1.0
"""A counter that was given up is believed again once it has counted for this long."""

Tell = Callable[..., None]
"""Takes an event's kind, message and details."""
MissingByClock = Callable[[float], float]
"""Takes the next sample's stamp, and gives how many samples are missing before it if that is on time."""


class Count:
    """Follows the numbers that a sender gives its samples."""

    wrap: int | None = None
    _doubt_s = NUMBER_DOUBT_S

    def __init__(self, rate_hz: float, tell: Tell, missing_by_clock: MissingByClock) -> None:
        self.expected: int | None = None
        """The count of the next sample, if none is lost. It does not wrap."""
        self._rate_hz = rate_hz
        self._tell = tell
        self._missing_by_clock = missing_by_clock
        self._sums = np.full(round(REMEMBERED_S * rate_hz), np.inf)
        """A ring, by count, of each sample's sum over the channels. NaN where it was lost."""
        self._repeat_goes_on_at: int | None = None

    def place(self, count: int, samples: RawArray, stamps: Float64Array) -> Run | None:
        """`count` is that of the first sample, and the others follow it. None if all have come before."""
        with np.errstate(invalid="ignore"):
            sums = np.add.reduce(samples, axis=1, dtype=np.float64)
        if self.expected is None:
            self.expected = count
        jump = count - self.expected if self.wrap is None else (count - self.expected) % self.wrap
        n_missing = 0
        if jump:
            by_clock = self._missing_by_clock(float(stamps[0]))
            can_be_gap = 0 < jump <= by_clock + self._doubt_s * self._rate_hz
            n_back = -jump if self.wrap is None else self.wrap - jump
            if self._is_repeat(n_back, sums, can_be_gap):
                self._note_repeat(n_back, len(sums))
                if n_back >= len(sums):
                    return None
                samples, stamps, sums = samples[n_back:], stamps[n_back:], sums[n_back:]
            elif can_be_gap:
                n_missing = jump + self._whole_rounds(by_clock - jump)
                self._remember(np.full(min(n_missing, len(self._sums)), np.nan), n_missing)
            else:
                self._start_again(count)
        self._remember(sums, len(sums))
        return Run(n_missing, samples, stamps)

    def _start_again(self, count: int) -> None:
        raise SourceLost("Its samples are numbered anew, so acquisition was restarted.")

    def _whole_rounds(self, n_unexplained: float) -> int:
        """In samples. A sender that stalls is late by any amount, so only a close agreement counts."""
        if self.wrap is None:
            return 0
        n_rounds = max(0, round(n_unexplained / self.wrap))
        return n_rounds * self.wrap if abs(n_unexplained / self.wrap - n_rounds) < WRAP_AGREEMENT else 0

    def _is_repeat(self, n_back: int, sums: Float64Array, can_be_gap: bool) -> bool:
        """A count that starts again also jumps back, so the samples themselves have to be the same."""
        assert self.expected is not None
        if not 0 < n_back <= len(self._sums):
            return False
        n_compared = min(n_back, len(sums))
        before = self._sums.take(self.expected - n_back + np.arange(n_compared), mode="wrap")
        is_same = np.isclose(before, sums[:n_compared], rtol=1e-12, atol=0, equal_nan=True)
        was_given_up = np.isnan(before) & (not can_be_gap)
        return bool((is_same | was_given_up).all())

    def _note_repeat(self, n_back: int, n_samples: int) -> None:
        assert self.expected is not None
        first = self.expected - n_back
        if first != self._repeat_goes_on_at:
            message = f"The sender went back by {n_back} samples. What it sends a second time is dropped."
            self._tell("samples_repeated", message, n_samples=n_back)
        self._repeat_goes_on_at = first + n_samples if n_samples < n_back else None

    def _remember(self, sums: Float64Array, n_samples: int) -> None:
        """Go on by `n_samples`, of which the last have these sums."""
        assert self.expected is not None
        self.expected += n_samples
        sums = sums[-len(self._sums) :]
        start = (self.expected - len(sums)) % len(self._sums)
        n_before_wrap = min(len(sums), len(self._sums) - start)
        self._sums[start : start + n_before_wrap] = sums[:n_before_wrap]
        if n_before_wrap < len(sums):
            self._sums[: len(sums) - n_before_wrap] = sums[n_before_wrap:]


class Counter(Count):
    """Follows a channel that rises by one per sample, and wraps as its type does. A float may wrap at 2**24."""

    wrap: int
    _doubt_s = COUNTER_DOUBT_S

    def __init__(self, rate_hz: float, dtype: np.dtype, tell: Tell, missing_by_clock: MissingByClock) -> None:
        super().__init__(rate_hz, tell, missing_by_clock)
        self.wrap = 1 << (24 if dtype.kind == "f" else min(8 * dtype.itemsize, 32))
        self.is_believed = True
        self._exact_until = 2.0**24 if dtype == np.float32 else 2.0**62
        self._n_counted = 0
        """While it is not believed: for how many samples it has counted rightly."""
        self._last_value: int | None = None

    def n_unbroken(self, values: RawArray) -> int:
        """How many of the channel's (n_samples,) `values` follow the first without a jump.

        It also decides whether they can be believed. Those that cannot are all taken together.
        """
        first = values[0].item()
        last = values[-1].item()
        if not (abs(first) <= self._exact_until and abs(last) <= self._exact_until):
            n_exact = int(np.argmin(np.abs(values) <= self._exact_until))
            if n_exact:
                return self.n_unbroken(values[:n_exact])
            self._give_up("has outgrown its type. Let it wrap at 2**24, or send integers")
            return len(values)

        n_unbroken = len(values)
        stands_still = int(first) == self._last_value
        if (int(last) - int(first) - len(values) + 1) % self.wrap:
            with np.errstate(invalid="ignore"):
                whole: Int64Array = values.astype(np.int64)
            rises = whole[1:] - whole[:-1]
            is_regular = rises % self.wrap == 1
            n_unbroken = int(is_regular.argmin()) + 1
            stands_still = False
            if not is_regular[:CHECKED_STEPS].any() and (len(rises) >= CHECKED_STEPS or not rises.any()):
                return self._does_not_count(values)
        if stands_still and len(values) == 1:
            return self._does_not_count(values)
        if not self.is_believed:
            self._try_again(int(first), n_unbroken)
        self._last_value = int(values[n_unbroken - 1])
        return n_unbroken

    def _does_not_count(self, values: RawArray) -> int:
        self._give_up("does not count the samples. Check --counter-channel")
        return len(values)

    def _give_up(self, fault: str) -> None:
        if self.is_believed:
            message = f"The counter channel {fault}. Until it counts again, small gaps may go unnoticed."
            self._tell("counter_lost", message)
        self.is_believed = False
        self.expected = None
        self._n_counted = 0

    def _try_again(self, first: int, n_samples: int) -> None:
        goes_on = self._last_value is not None and (first - self._last_value) % self.wrap == 1
        self._n_counted = n_samples + (self._n_counted if goes_on else 0)
        if self._n_counted >= RECOVERY_S * self._rate_hz:
            self.is_believed = True
            self._tell("counter_back", "The counter channel counts the samples again.")

    def _start_again(self, count: int) -> None:
        message = "The counter channel has been set anew, or wraps sooner than its type. A gap just then is not seen."
        self._tell("counter_reset", message)
        self.expected = count
