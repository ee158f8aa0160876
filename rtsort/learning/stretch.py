"""What the learner is given, and what it gives back."""

from collections import deque
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from rtsort.core.arrays import Float32Array, UInt8Array
from rtsort.core.records import Event
from rtsort.engine.compiled import Compiled
from rtsort.engine.filters.stream import Found


@dataclass(eq=False)
class Stretch:
    """A second or two of conditioned signal, and the spikes that the engine found in it."""

    start: int
    """In samples, on the engine's clock."""
    signal: Float32Array
    """(n_channels, n_samples), in the units of the input. The learner turns it into its `Residual`."""
    blank: UInt8Array
    """(n_samples,): 0, or why the sample was blanked."""
    found: list[tuple[int, Found]] = field(default_factory=list)
    """Each with the serial number of the model that found them."""
    is_last: bool = False
    """The recording ends with it."""

    @staticmethod
    def empty(start: int, n_channels: int, length: int, spent: deque["Stretch"]) -> "Stretch":
        """Takes over the memory of one in `spent`, if that is large enough."""
        memory = spent.pop().signal.base if spent else None
        if not isinstance(memory, np.ndarray) or memory.size < n_channels * length:
            memory = np.empty(n_channels * (length + 1), np.float32)  # Lengths vary by one with a fractional rate.
        signal = memory[: n_channels * length].reshape(n_channels, length)
        return Stretch(start, signal, np.empty(length, np.uint8))

    @staticmethod
    def spare(n_channels: int, length: int) -> "Stretch":
        """One whose memory has been written to, so that the thread that sorts meets no page faults in it."""
        stretch = Stretch.empty(0, n_channels, length, deque())
        stretch.signal.fill(0)
        return stretch

    @property
    def end(self) -> int:
        return self.start + len(self.blank)


class Findings(NamedTuple):
    """News of the signal, which goes out at once, whenever the next model takes effect."""

    events: list[Event]


@dataclass(frozen=True, eq=False)
class Update:
    """The next model."""

    serial: int
    learned_until: int
    """In samples, on the engine's clock."""
    compiled: Compiled
    events: list[Event]
    """Their samples are filled in when the model takes effect."""
    findings: Findings = field(default_factory=lambda: Findings([]))
    checked_serial: int | None = None
    """It is the model of this serial, as a check has rated it, and takes effect at once if that is still in use."""
    is_edit: bool = False
    """It is the model in use with one change, and takes effect at once."""
    is_recalibrated: bool = False
    """That change is a noise that was measured afresh."""
    rendered: Any = None
    """What the caller's `render` made of the model, so that the thread that sorts does not have to."""
