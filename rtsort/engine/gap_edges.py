"""Reports the large spikes that a gap has cut off, as spikes of no unit.

A spike just before a gap never gets its look-ahead, and one just after it falls into the blank in which the band-pass
settles. Neither can be matched with a template, but a large peak still says that a neuron fired, and when.
"""

from typing import NamedTuple

import numpy as np

from rtsort.core.arrays import BoolArray, Float32Array, Int64Array
from rtsort.engine.filters.bank import Bank
from rtsort.engine.filters.stream import LAST_BLANK, NEVER, NOW, ORIGIN, UNSORTED_SIGMA, Stream
from rtsort.engine.filters.timing import Timing
from rtsort.engine.unsorted import MISFIT_SHARE

BASELINE_MARGINS = 2
"""After a gap the signal is not filtered yet. Its baseline and its noise are read from this many margins of it."""
_SD_PER_MAD = 1.4826


class EdgeSpike(NamedTuple):
    sample: int
    """On the engine's clock."""
    site: int
    peak: float
    """In the units of the input."""


def margin_samples(timing: Timing) -> int:
    """To either side of a gap, this is how far spikes may be missing or unsorted."""
    return max(timing.look_ahead, 2 * timing.template_before)


class GapEdges:
    """Lasts from a gap until there is enough signal after it to look for spikes in."""

    def __init__(self, stream: Stream, timing: Timing) -> None:
        self._stream = stream
        self._timing = timing
        self._before: list[EdgeSpike] = []
        self._raw: Float32Array = np.empty((0, len(stream.wave)), np.float32)
        self._published: list[int] = []

    @property
    def n_needed(self) -> int:
        """Samples that have yet to come."""
        return BASELINE_MARGINS * margin_samples(self._timing) - len(self._raw)

    def note_gap(self, n_samples: int, bank: Bank) -> None:
        self._before += _spikes_before_gap(self._stream, bank, self._timing)
        # They go out with the next samples, whose offset from the engine's clock includes the gap.
        self._before = [spike._replace(sample=spike.sample - n_samples) for spike in self._before]
        self._raw = self._raw[:0]
        self._published = []

    def take_spikes_before(self) -> list[EdgeSpike]:
        spikes = self._before
        self._before = []
        return spikes

    def add(self, raw: Float32Array, found_samples: Int64Array, bank: Bank) -> list[EdgeSpike]:
        """Take samples that the engine has sorted, and its `Found.sample`. The last of them show the cut-off spikes."""
        self._raw = np.concatenate([self._raw, raw])
        self._published += found_samples[found_samples != NEVER].tolist()
        if self.n_needed:
            return []
        return _spikes_after_gap(self._raw, self._published, self._stream, bank, self._timing)


def _spikes_before_gap(stream: Stream, bank: Bank, timing: Timing) -> list[EdgeSpike]:
    """Among the latest samples of `stream`, whose look-ahead has not passed."""
    now = int(stream.clock[NOW])
    if now - stream.clock[LAST_BLANK] <= timing.look_ahead + timing.template_before:
        return []
    first_undecided = now - timing.look_ahead
    start = first_undecided - timing.template_before
    columns = slice(start - stream.clock[ORIGIN], now - stream.clock[ORIGIN])
    unexplained = stream.wave[:, columns] - stream.wave_explained[:, columns]
    is_wanted = np.zeros(unexplained.shape, bool)
    is_wanted[:, timing.template_before + timing.band_delay : -1] = True
    everywhere = np.ones(now - start, bool)
    peaks = _lone_peaks(unexplained, bank.inverse_sigma, is_wanted, everywhere, start, stream, bank, timing)
    return [peak._replace(sample=peak.sample - timing.band_delay) for peak in peaks]


def _spikes_after_gap(
    raw: Float32Array, published: list[int], stream: Stream, bank: Bank, timing: Timing
) -> list[EdgeSpike]:
    """`raw` (n_samples, n_channels) is all that the engine has been given since the gap.

    `published` are the samples of the spikes that have gone out since. A match that has not hides no peak.
    """
    if not np.isfinite(raw).all():
        return []
    centred = (raw - np.median(raw, axis=0)).T
    sigma = _SD_PER_MAD * np.median(np.abs(centred), axis=1)
    inverse_sigma = bank.inverse_sigma / np.maximum(1, sigma * bank.inverse_sigma)
    centred[:, 1:-1] = (centred[:, :-2] + centred[:, 1:-1] + centred[:, 2:]) / 3  # Or noise would move the peak.
    # A crest may be the rebound of a spike that was lost in the gap.
    troughs = np.minimum(centred, 0)
    is_wanted = np.zeros(troughs.shape, bool)
    is_wanted[:, 1 : margin_samples(timing)] = True
    start = int(stream.clock[NOW]) - len(raw)
    is_near_published = np.zeros(len(raw), bool)
    for sample in published:
        is_near_published |= np.abs(start + np.arange(len(raw)) - sample) < timing.template_before
    return _lone_peaks(troughs, inverse_sigma, is_wanted, is_near_published, start, stream, bank, timing)


def _lone_peaks(
    signal: Float32Array,
    inverse_sigma: Float32Array,
    is_wanted: BoolArray,
    may_be_leftover: BoolArray,
    start: int,
    stream: Stream,
    bank: Bank,
    timing: Timing,
) -> list[EdgeSpike]:
    """The wanted peaks that are the largest nearby, and have not gone out already. `start` is the first sample."""
    height = np.abs(signal) * inverse_sigma[:, None]
    spikes = []
    for site in np.flatnonzero((height * is_wanted).max(axis=1) > UNSORTED_SIGMA).tolist():
        place = int((height[site] * is_wanted[site]).argmax())
        core = bank.core.site[bank.core.start[site] : bank.core.start[site + 1]]
        nearby = slice(max(0, place - timing.unsorted_dead), place + timing.refractory)
        if height[core, nearby].max() > height[site, place]:
            continue
        column = start + place - stream.clock[ORIGIN]
        subtracted = np.abs(stream.wave_explained[site, column - timing.fit_before : column + timing.fit_before]).max()
        is_leftover = height[site, place] < UNSORTED_SIGMA + subtracted * inverse_sigma[site] / MISFIT_SHARE
        has_gone_out = abs(start + place - stream.unsorted_time[site]) < timing.unsorted_dead
        if not ((is_leftover and may_be_leftover[place]) or has_gone_out):
            spikes.append(EdgeSpike(start + place, site, float(signal[site, place])))
    return spikes
