"""The tissue's quick motion with breath and pulse, which no template follows.

It makes one neuron's spikes fall into two heaps, at the ends of the swing. All neurons sway together, so the spikes
around a spike say where its neuron was when it fired.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from rtsort.core.arrays import Float64Array
from rtsort.learning.spikes.trains import COINCIDENT_MS

HALF_WINDOW_MS = 40.0
"""The sway at a time is the mean over the spikes this close, which is short against a heartbeat."""
SWAY_SD_UM = 2.0
"""What is expected of it beforehand. With few spikes around, it is taken to be near 0."""
MEMORY_S = 120.0
"""As long as unexplained spikes are kept."""
LEAST_AGREEMENT = 0.12
FEWEST_SPIKES = 200
JUDGED_SPIKES = 2000
"""Sway is seen if offsets have this correlation with the sway around them, over these numbers of latest spikes."""


def _no_spikes() -> Float64Array:
    return np.empty(0)


@dataclass(frozen=True, eq=False)
class Sway:
    """Where the spikes of large units came from, relative to their templates. Arrays are (n_spikes,), in time order."""

    time: Float64Array = field(default_factory=_no_spikes)
    """In samples."""
    offset_um: Float64Array = field(default_factory=_no_spikes)
    """Up the probe."""
    precision: Float64Array = field(default_factory=_no_spikes)
    """1 over the variance of each offset."""
    is_seen: bool = False
    """Whether spikes that are close in time agree on their offsets. In still tissue those are only noise."""

    def extended(self, later: list["Sway"], rate_hz: float) -> "Sway":
        """With the spikes of `later` too, and without those that have become too old."""
        parts = [self, *later]
        time = np.concatenate([part.time for part in parts])
        offset_um = np.concatenate([part.offset_um for part in parts])
        precision = np.concatenate([part.precision for part in parts])
        order = np.argsort(time, kind="stable")
        kept = order[time[order] > time.max(initial=0) - MEMORY_S * rate_hz]
        sway = Sway(time[kept], offset_um[kept], precision[kept])
        return replace(sway, is_seen=sway._agreement(rate_hz) > LEAST_AGREEMENT)

    def _agreement(self, rate_hz: float) -> float:
        """The correlation of the latest spikes' offsets with the sway around them."""
        if len(self.time) < FEWEST_SPIKES:
            return 0.0
        own_um = self.offset_um[-JUDGED_SPIKES:]
        around_um = self.around_um(self.time[-JUDGED_SPIKES:], rate_hz)
        return float(own_um @ around_um / (np.linalg.norm(own_um) * np.linalg.norm(around_um) + 1e-9))

    def around_um(self, times: Float64Array, rate_hz: float) -> Float64Array:
        """The sway at each of `times`. A spike at that very time is left out, or it would explain its own shape."""
        lags_ms = np.array([-HALF_WINDOW_MS, -COINCIDENT_MS, COINCIDENT_MS, HALF_WINDOW_MS])
        first, own_first, own_end, end = np.searchsorted(self.time, times + lags_ms[:, None] * rate_hz / 1000)

        def sum_around(values: Float64Array) -> Float64Array:
            running = np.append(0, np.cumsum(values))
            return running[end] - running[own_end] + running[own_first] - running[first]

        return sum_around(self.precision * self.offset_um) / (sum_around(self.precision) + 1 / SWAY_SD_UM**2)
