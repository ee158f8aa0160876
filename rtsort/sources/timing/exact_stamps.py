"""Finds gaps in stamps that advance by exactly one period per sample, as those of a sender with the rig's own clock.

One late stamp looks just like a gap, until the next comes back to its place. So the samples after a jump are held
briefly, and the jump is a gap only if their stamps stay where it put them.
"""

import numpy as np

from rtsort.core.arrays import Float64Array, RawArray
from rtsort.sources.timing.clock_model import COASTING_DRIFT
from rtsort.sources.timing.runs import Run

EXACT_SAMPLES = 0.4
"""From one sample to the next, exact stamps advance by one period within this many."""
WHOLE_SAMPLES = 0.25
"""A gap is a whole number of periods within this many. The rest is the drift of the rig's clock over one block."""
REGULAR_S = 0.25
MOST_REGULAR_S = 8.0
"""Stamps are exact once they have been regular for this long. It doubles each time that they prove not to be."""
CONFIRMING_S = 0.1
"""How much signal is held after a jump. It spans a few of any sender's blocks."""


class ExactStamps:
    def __init__(self, rate_hz: float) -> None:
        self._rate_hz = rate_hz
        self._n_regular = 0
        """Samples since the stamps were last irregular."""
        self._n_needed = REGULAR_S * rate_hz
        self._n_confirming = round(CONFIRMING_S * rate_hz)
        self._last_stamp: float | None = None
        """Of the last sample that was passed on."""
        self._held: list[Run] = []
        self._n_held = 0

    @property
    def are_exact(self) -> bool:
        return self._n_regular >= self._n_needed

    def add(self, samples: RawArray, stamps: Float64Array, measured_hz: float) -> list[Run]:
        """The samples whose place is known by now. `measured_hz` is the rig's rate on the clock of the stamps."""
        if not self._held:
            return self._split(samples, stamps, measured_hz, can_wait=True)
        self._hold(samples, stamps)
        return self.release(measured_hz, can_wait=True) if self._n_held >= self._n_confirming else []

    def release(self, measured_hz: float, can_wait: bool = False) -> list[Run]:
        """Judge the held samples by the stamps that there are."""
        if not self._held:
            return []
        samples = np.concatenate([run.samples for run in self._held])
        stamps = np.concatenate([run.stamps for run in self._held])
        self._held = []
        self._n_held = 0
        return self._split(samples, stamps, measured_hz, can_wait)

    def _hold(self, samples: RawArray, stamps: Float64Array) -> None:
        self._held.append(Run(0, samples.copy(), stamps.copy()))
        self._n_held += len(stamps)

    def _split(self, samples: RawArray, stamps: Float64Array, measured_hz: float, can_wait: bool) -> list[Run]:
        intervals_s = np.empty(len(stamps))
        intervals_s[0] = 1 / self._rate_hz if self._last_stamp is None else stamps[0] - self._last_stamp
        np.subtract(stamps[1:], stamps[:-1], out=intervals_s[1:])
        jumps = intervals_s * self._rate_hz - 1
        irregular = (np.abs(jumps) >= EXACT_SAMPLES).nonzero()[0]

        runs = []
        start = 0
        """Of the run that is being collected."""
        n_missing = 0
        counted_until = 0
        end = len(stamps)
        for place in irregular.tolist():
            self._n_regular += place - counted_until
            counted_until = place
            if not self.are_exact:
                self._n_regular = 0
                continue
            if can_wait and jumps[place] > 0 and len(stamps) - place < self._n_confirming:
                self._hold(samples[place:], stamps[place:])
                end = place
                break
            nearby = irregular[(irregular >= place) & (irregular < place + self._n_confirming)]
            sizes = intervals_s[nearby] * measured_hz - 1
            are_whole = np.abs(sizes - np.rint(sizes)) < WHOLE_SAMPLES + COASTING_DRIFT * sizes
            if (sizes > 0).all() and are_whole.all():
                runs.append(Run(n_missing, samples[start:place], stamps[start:place]))
                start = place
                n_missing = round(float(sizes[0]))
            else:
                self._n_regular = 0
                self._n_needed = min(2 * self._n_needed, MOST_REGULAR_S * self._rate_hz)
        self._n_regular += end - counted_until
        runs.append(Run(n_missing, samples[start:end], stamps[start:end]))
        if end:
            self._last_stamp = float(stamps[end - 1])
        return [run for run in runs if len(run.stamps)]
