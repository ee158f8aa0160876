"""A stretch of signal, less some of its spikes."""

from rtsort.core.arrays import BoolArray, Float32Array
from rtsort.learning.matching.matches import Matches
from rtsort.learning.spikes.snippets import add_spikes
from rtsort.learning.spikes.space import Space


class Residual:
    """It takes over the signal that it is given, since a copy would cost time, and nothing else writes to that."""

    def __init__(self, signal: Float32Array, space: Space) -> None:
        self.signal = signal
        """(n_channels, n_samples), in the units of the input."""
        self._n_before = space.n_before
        self._template_length = space.template_length

    def subtract(self, matches: Matches, chosen: BoolArray | slice = slice(None)) -> None:
        self._add(matches, chosen, -1)

    def put_back(self, matches: Matches, chosen: BoolArray | slice = slice(None)) -> None:
        self._add(matches, chosen, 1)

    def _add(self, matches: Matches, chosen: BoolArray | slice, sign: int) -> None:
        which = matches.which[chosen]
        start = matches.column[chosen] - self._n_before
        size = sign * matches.size[chosen]
        widening = sign * matches.widening[chosen]
        add_spikes(self.signal, matches.model.templates, which, start, size, widening, self._template_length)
