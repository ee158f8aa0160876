"""The learner's running account of one unit."""

import numpy as np

from rtsort.arrays import Array
from rtsort.engine.timing import BURST_MS
from rtsort.learning.sizes import SizeLog
from rtsort.learning.snippets import Snippets, Store, on_sites, shift
from rtsort.learning.space import Space
from rtsort.learning.templates import FRANKE_SPIKES, adaptive_template, franke_template, raw_extremum
from rtsort.model import Quality, Unit

STORED_SPIKES = 200
TRAIN_SPIKES = 2000
RATE_MEMORY_S = 30.0
MOVE_MARGIN = 1.1
"""A unit is centred on another site once it is this much larger there."""
RECENTRE_SAMPLES = 0.6
LOUDEST_EDGE, LOWEST_PEAK = 0.5, 2.5
COMPANY_SPIKES = 40
SEED_SPIKES = 20
"""A loaded template counts as this many spikes, so that the first few real ones cannot spoil it."""


class Track:
    """Its latest snippets and spike times, and the template that follows from them."""

    template: Array
    white: Array
    since: float

    def __init__(self, snippets: Snippets, space: Space, tracking: str) -> None:
        self.id, self.hidden = -1, True
        self.anchor = 0.0
        """How far the template has been re-centred since birth, in samples."""
        self.valid_from = 0
        """Spikes found by models with a lower serial number were matched to another template."""
        self.train = np.sort(snippets.time)
        self.escorted = np.empty(0, bool)
        """Of the latest spikes: whether a smaller one came with them."""
        self.size_log = SizeLog()
        self.since = float(self.train[0])
        self.n_matched, self.review_at = 0, 10
        self.noise_gain, self.polarity, self.energy = 1.0, 0.0, 0.0
        self.parent: int | None = None
        """The unit it was split from."""
        self.born = 0
        self.name, self.muted, self.dropped = "", False, False
        self.merged_into: int | None = None
        self.quality: Quality | None = None
        self._estimate = franke_template if tracking == "franke" else adaptive_template
        self._capacity = FRANKE_SPIKES if tracking == "franke" else STORED_SPIKES
        self.replace(snippets, space)

    @staticmethod
    def resume(unit: Unit, space: Space, tracking: str) -> "Track":
        waves = np.repeat(unit.template[None], SEED_SPIKES, axis=0)
        seeds = Snippets(unit.sites, waves, -1e6 - np.arange(SEED_SPIKES), np.ones(SEED_SPIKES))
        track = Track(seeds, space, tracking)
        track.id, track.hidden, track.noise_gain = unit.id, unit.hidden, unit.noise_gain
        track.size_log, track.name, track.muted = SizeLog(unit.sizes), unit.name, unit.muted
        track.quality, track.merged_into, track.dropped = unit.quality, unit.merged_into, unit.dropped
        track.train, track.since = np.empty(0), np.nan
        return track

    def unit(self, rate_hz: float) -> Unit:
        return Unit(
            self.id, self.sites, self.template, rate_hz, self.size_log.sizes, self.noise_gain, self.hidden,
            self.quality or Quality(), self.name, self.muted, self.merged_into, self.dropped,
        )  # fmt: skip

    @property
    def is_shown(self) -> bool:
        return not self.hidden and self.merged_into is None

    @property
    def sites(self) -> Array:
        return self.store.held.sites

    @property
    def spikes(self) -> Snippets:
        """The stored snippets that are real spikes, not copies of a loaded template."""
        held = self.store.held
        return held if held.time.min() >= 0 else held[held.time >= 0]

    def replace(self, snippets: Snippets, space: Space) -> None:
        self.store = Store(snippets, self._capacity)
        self.refresh(space)

    def count(self, time: Array, size: Array, taken: Array, escorted: Array, space: Space) -> None:
        """Note the engine's matches, in time order. Those not `taken` were too small to be labelled."""
        self.train = np.sort(np.concatenate([self.train, time[taken]]), kind="stable")[-TRAIN_SPIKES:]
        in_burst = np.searchsorted(self.train, time) > np.searchsorted(self.train, time - space.samples(BURST_MS))
        self.size_log.add(size, in_burst, self.noise_gain / max(self.energy, 1.0))
        self.escorted = np.concatenate([self.escorted, escorted[taken]])[-COMPANY_SPIKES:]
        self.n_matched += int(taken.sum())

    def refresh(self, space: Space) -> None:
        """Estimate the template again, and keep it centred on its largest site and on its extremum."""
        held = self.store.held
        self.template = self._estimate(held, space, self.energy)
        peaks = np.abs(self.template[:, space.telling]).max(axis=1)
        row = int(peaks.argmax()) if peaks.max() > MOVE_MARGIN * peaks[0] else 0
        extremum, self.polarity = raw_extremum(self.template[row], space, self.polarity)
        by = extremum - space.before
        by = by if abs(by) > RECENTRE_SAMPLES or not self.n_matched else 0.0
        if row or abs(by) > 0.1:
            sites = space.probe.reach[held.sites[row]]
            self.template = shift(on_sites(self.template, held.sites, sites), by)
            self.store = Store(held.on(sites).shifted(by), self._capacity)
            self.anchor += by
        self.whiten(space)

    def whiten(self, space: Space) -> None:
        self.white = space.white_template(self.template, self.sites)
        telling = self.white[:, space.telling]
        self.energy = float(np.vdot(telling, telling))
        """Of the whitened template: the square of its distance from noise, in deviations."""
        self.snr_peak = float((np.abs(self.template).max(axis=1) * space.inverse_sigma[self.sites]).max())

    def is_spike_like(self, space: Space) -> bool:
        """A spike begins, ends and peaks somewhere. A piece of an oscillation does not."""
        size = np.abs(self.template[0])
        if space.probe.is_wide and self.snr_peak < LOWEST_PEAK:
            return False
        return bool(max(size[: space.before // 4].max(), size[-space.before :].max()) < LOUDEST_EDGE * size.max())

    def rate_hz(self, now: int, space: Space) -> float:
        start = max(now - RATE_MEMORY_S * space.rate_hz, self.since)
        count = len(self.train) - int(np.searchsorted(self.train, start))
        if count == TRAIN_SPIKES:
            start = self.train[0]
        return count / max((now - start) / space.rate_hz, 1.0)
