"""When each sample was acquired, on the daemon's clock."""

from bisect import bisect_right
from typing import NamedTuple

MOST_LINES = 20_000
"""Over half an hour of them. Older samples are timed by the oldest that is left."""


class Line(NamedTuple):
    """The rig's clock, as it was estimated at some moment."""

    epoch: float
    """When sample 0 was acquired, in seconds."""
    period_s: float

    def time_of(self, sample: float) -> float:
        return self.epoch + sample * self.period_s

    def sample_at(self, time: float) -> float:
        return (time - self.epoch) / self.period_s


class SampleTimes:
    """Each sample keeps the line that it came with, however long it then waits to be sorted."""

    def __init__(self) -> None:
        self._first_samples: list[int] = []
        self._lines: list[Line] = []

    def __bool__(self) -> bool:
        return bool(self._lines)

    def add(self, first_sample: int, line: Line) -> None:
        """`line` holds from `first_sample` on, which is later than any before."""
        self._first_samples.append(first_sample)
        self._lines.append(line)
        if len(self._lines) > 2 * MOST_LINES:
            del self._first_samples[:MOST_LINES]
            del self._lines[:MOST_LINES]

    def time_of(self, sample: int) -> float:
        place = bisect_right(self._first_samples, sample)
        epoch, period_s = self._lines[place - 1 if place else 0]
        return epoch + sample * period_s

    def sample_at(self, time: float) -> float:
        """If the clock has stepped back, two samples can have this time. It is then the later one."""
        places = range(len(self._lines))
        place = len(places) - 1
        if time < self._start_of(place):
            place = max(0, bisect_right(places, time, key=self._start_of) - 1)
        return self._lines[place].sample_at(time)

    def _start_of(self, place: int) -> float:
        return self._lines[place].time_of(self._first_samples[place])


def steady_times(epoch: float, rate_hz: float) -> SampleTimes:
    """Those of a clock that is known exactly."""
    times = SampleTimes()
    times.add(0, Line(epoch, 1 / rate_hz))
    return times
