"""Turns the per-sample blanking flags into events."""

import numpy as np

from rtsort.core.arrays import UInt8Array
from rtsort.core.records import Event
from rtsort.engine.conditioning.chain import ARTEFACT, CLEAR, NOT_FINITE


class BlankLog:
    """Reports each blank when it ends, and a long one every second."""

    def __init__(self, rate_hz: float, look_ahead: int) -> None:
        self.kind = CLEAR
        """Why the latest sample was blanked."""
        self._start = 0
        self._rate_hz = rate_hz
        self._look_ahead = look_ahead

    def follow(self, flags: UInt8Array, first_sample: int) -> list[Event]:
        """The events that `flags` (n_samples,) complete. Each flag is a reason for blanking, or CLEAR."""
        events = []
        for change in np.flatnonzero(np.diff(flags, prepend=self.kind)).tolist():
            events += self.close(first_sample + change)
            self.kind = int(flags[change])
        while self.kind != CLEAR and first_sample + len(flags) - self._start > self._rate_hz:
            kind = self.kind
            events += self.close(self._start + int(self._rate_hz))
            self.kind = kind
        return events

    def close(self, end: int) -> list[Event]:
        """End any blank at sample `end`. Spikes whose look-ahead ran into it were not decided, so it starts early."""
        kind = self.kind
        start = max(0, self._start - self._look_ahead)
        self.kind = CLEAR
        self._start = end
        span = f"{1000 * (end - start) / self._rate_hz:.1f} ms"
        if kind == ARTEFACT:
            return [Event("artefact", start, f"Artefact: {span} blanked.", {"n_samples": end - start})]
        if kind == NOT_FINITE:
            details = {"n_samples": end - start, "reason": "not_finite"}
            return [Event("gap", start, f"NaN or infinite samples: {span} blanked.", details)]
        return []
