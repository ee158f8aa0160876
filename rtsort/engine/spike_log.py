"""The matches that the engine has made, and how they become labelled spikes."""

from typing import Any, NamedTuple

import numpy as np

from rtsort.core.arrays import Float32Array, Int32Array, Int64Array
from rtsort.core.model import Model
from rtsort.core.records import NO_SPIKES, UNSORTED, Spikes
from rtsort.engine.confidence import confidence, least_error
from rtsort.engine.filters.stream import N_FOUND, NEVER, Found, new_found
from rtsort.engine.gap_edges import EdgeSpike
from rtsort.engine.kernels.jit import bound, kernel


class Labels(NamedTuple):
    """Each is indexed by `Found.which`, whose negative values reach the unexplained spikes at the end."""

    unit: Int32Array
    channel: Int32Array
    peak: Float32Array
    """What turns `Found.size` into an amplitude, in the units of the input."""
    least_error: Float32Array
    """See `confidence.least_error`."""


def labels_for(model: Model) -> Labels:
    """Rows for each template's own spikes, for the matches that it disowns, and for each channel from the last."""
    units = model.templates
    n_channels = model.probe.n_channels
    n_unsorted_rows = len(units) + n_channels
    main_sites = [unit.sites[0] for unit in units]
    peaks = [unit.peak for unit in units]
    return Labels(
        unit=np.array([unit.label for unit in units] + [UNSORTED] * n_unsorted_rows, np.int32),
        channel=model.probe.channels[[*main_sites, *main_sites, *reversed(range(n_channels))]].astype(np.int32),
        peak=np.array(peaks + peaks + [1] * n_channels, np.float32),
        least_error=np.array([least_error(unit) for unit in units] + [1] * n_unsorted_rows, np.float32),
    )


@kernel
def _label(
    found: Found,
    labels: Labels,
    first: int,
    offset: int,
    sample: Int64Array,
    unit: Int32Array,
    channel: Int32Array,
    amplitude: Float32Array,
    sureness: Float32Array,
) -> int:
    """Write the columns of `Spikes` for `len(sample)` rows of `found` from `first` on. Returns how many go out."""
    n_spikes = 0
    for row in range(first, first + len(sample)):
        if found.sample[row] != NEVER:
            which = found.which[row]
            sample[n_spikes] = found.sample[row] + offset
            unit[n_spikes] = labels.unit[which]
            channel[n_spikes] = labels.channel[which]
            amplitude[n_spikes] = labels.peak[which] * found.size[row]
            sureness[n_spikes] = confidence(found.lead[row], found.foreign[row], labels.least_error[which])
            n_spikes += 1
    return n_spikes


class SpikeLog:
    """The kernels append to `rows`, and count them in `clock[N_FOUND]`."""

    def __init__(self, clock: Int64Array, labels: Labels) -> None:
        self.rows = new_found(0)
        self._clock = clock
        no_spikes = (NO_SPIKES.sample, NO_SPIKES.unit, NO_SPIKES.channel, NO_SPIKES.amplitude, NO_SPIKES.confidence)
        self._label = bound(_label, self.rows, labels, 0, 0, *no_spikes)

    def __len__(self) -> int:
        return int(self._clock[N_FOUND])

    @property
    def _columns(self) -> tuple[Any, ...]:
        return self.rows

    def make_room(self, n_rows: int) -> None:
        """For this many more. It may replace `rows`."""
        n_filled = len(self)
        if n_filled + n_rows > len(self.rows.time):
            old_columns = self._columns
            self.rows = new_found(2 * (n_filled + n_rows))
            for column, old_column in zip(self._columns, old_columns, strict=True):
                column[:n_filled] = old_column[:n_filled]

    def add_unsorted(self, spikes: list[EdgeSpike]) -> None:
        for sample, site, peak in spikes:
            row = len(self)
            values = (sample, sample, -1 - site, peak, 0, 0, 0)
            for column, value in zip(self._columns, values, strict=True):
                column[row] = value
            self._clock[N_FOUND] += 1

    def take(self) -> Found:
        """All rows, which leaves none."""
        n_filled = len(self)
        self.clear()
        return Found._make([column[:n_filled].copy() for column in self.rows])

    def clear(self) -> None:
        self._clock[N_FOUND] = 0

    def spikes(self, labels: Labels, first: int, end: int, offset: int) -> Spikes:
        """Those of the rows `first` up to `end` that go out, with `offset` added to their samples."""
        n_rows = end - first
        sample = np.empty(n_rows, np.int64)
        unit = np.empty(n_rows, np.int32)
        channel = np.empty(n_rows, np.int32)
        amplitude = np.empty(n_rows, np.float32)
        sureness = np.empty(n_rows, np.float32)
        n_spikes = self._label(self.rows, labels, first, offset, sample, unit, channel, amplitude, sureness)
        if not n_spikes:
            return NO_SPIKES
        spikes = Spikes(sample, unit, channel, amplitude, sureness)
        return spikes if n_spikes == n_rows else spikes[:n_spikes]
