"""The learner's running account of one unit: its latest spikes, and the template that follows from them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rtsort.core.arrays import Float32Array, Float64Array, FloatArray, Int32Array, IntArray
from rtsort.core.model import SURE_IDENTITY, Quality, Sizes, Unit
from rtsort.learning.spikes import trains
from rtsort.learning.spikes.features import TEMPORAL_RANK, allowed_misfit
from rtsort.learning.spikes.snippets import USUAL_MISFIT, SnippetBuffer, Snippets, on_sites, shift
from rtsort.learning.spikes.space import Space
from rtsort.learning.units import artefacts, templates
from rtsort.learning.units.sizes import SizeRegression

FEWEST_STORED_SPIKES = 250
MOST_STORED_SPIKES = 800
STORED_WAVEFORMS = 3000
"""Spikes times sites. Few sites tell units apart less well, and leave room for more spikes to make up for it."""
TRAIN_SPIKES = 2000
DOUBTS_KEPT = 300
RATE_MEMORY_S = 30.0
NOISE_GAIN_STEP = 0.15
"""The weight of each stretch in the running mean of the noise gain."""

NEW_SHARE = 0.45
"""A template is estimated again once its spikes have grown by this share..."""
CHANGE_SD = 2.0
"""...or as soon as their size or their misfit is off by this many standard errors."""
MISFIT_SD = 0.25
MISFIT_CLIP = 2
"""In that test a spike's misfit is taken to spread by the first figure, and counts as no more than the second."""
NOISE_MISFIT = 1.3
"""What a spike leaves beyond this many variances per dimension is put down to its template."""
MOST_MISFIT_SHARE = 0.1
MISFIT_SHARE_SPIKES = 4
"""In the running mean of `Unit.misfit_share`, the past counts as this many spikes."""

MOVE_MARGIN = 1.1
"""A unit is centred on another site once it is this much larger there."""
RECENTRE_SAMPLES = 0.6
FIRST_RECENTRE_SAMPLES = 0.1
"""It is centred again in time once its extremum is this far off. The second holds until it has matched a spike."""
HIDDEN_POLARITY_MARGIN = 1.05
POLARITY_MARGIN = 1.25
"""A spike's other phase takes over as its extremum when this much larger: before it is published, and after."""

SEED_SPIKES = 20
"""A loaded template counts as this many spikes, so that the first few real ones cannot spoil it."""
FEWEST_SEED_SPIKES = 3
GUESS_ENERGY = 1000.0
"""A template that was moved is only a guess, whose error grows with its size. At this energy it is worth one spike."""
SEED_AGE_S = 30.0
"""Such stand-ins are dated this long and more before the recording, so their times are negative."""
DISPLACED_SIZE_SD = 0.25
DISPLACED_MISFIT_SHARE = 0.03
"""What is allowed for at first in the sizes and the shape of such a guess."""


def n_stored_spikes(space: Space) -> int:
    n_sites = max(map(len, space.probe.reach))
    return int(np.clip(STORED_WAVEFORMS / n_sites, FEWEST_STORED_SPIKES, MOST_STORED_SPIKES))


@dataclass(frozen=True)
class Status:
    """What has been decided about a template. But for the last, the fields are those of `Unit`."""

    id: int = -1
    hidden: bool = True
    silent: bool = False
    name: str = ""
    muted: bool = False
    dropped: bool = False
    merged_into: int | None = None
    curated: bool = False
    split_from: int | None = None


class TrackSpikes(NamedTuple):
    """One template's spikes in a stretch, in time order."""

    time: Float64Array
    doubts: FloatArray
    """(len(time), 2): see `confidence.doubt` and `confidence.chance_of_error`."""
    forms: Float64Array
    """(n_matches, 3): fatigue, size and widening. The matches that were too small to be labelled count too."""
    snippets: Snippets
    """Of the spikes that are isolated."""


@dataclass
class _Change:
    """How the spikes since a template was estimated differ from what it led one to expect."""

    usual_misfit: float
    n_spikes: int = 0
    excess_misfit: float = 0.0
    excess_size: float = 0.0


class Track:
    """Only its own methods write its attributes, except for `status`, which `UnitSet` decides and replaces.

    Times are in samples, on the engine's clock.
    """

    template: Float32Array
    """(n_sites, template_length), in the units of the input. It is replaced, and never changed in place."""
    white: templates.WhiteTemplate
    _buffer: SnippetBuffer
    _change: _Change

    def __init__(self, snippets: Snippets, space: Space, tracking: str) -> None:
        self.status = Status()
        self.born = 0
        self.valid_from = 0
        """Spikes found by models with a lower serial number were matched to another template."""
        self.train = np.sort(snippets.time)
        self.n_matched = 0
        """Spikes that the template has been given since its birth."""
        self.doubts: FloatArray = np.empty((0, 2), np.float32)
        """Of the latest spikes, as in `TrackSpikes`."""
        self.total_shift = 0.0
        """How far the template has been re-centred since birth, in samples."""
        self.identity = 1.0
        """See `Quality.identity`."""
        self.may_be_itself: bool | None = True
        """Its spikes are as like what its id stands for as like any other claim. If not, it is never merged by id.
        None until they have been compared."""
        self.noise_gain = 1.0
        self._curated_rate_hz = 0.0
        """A curated unit keeps its prior. Of two that a user has split, the busier would otherwise take ever more."""
        self._misfit_share = 0.0
        self._size_regression = SizeRegression()
        self._train_start = float(self.train[0])
        """From when on `train` has the unit's spikes. NaN for a loaded unit, until it is shown a stretch."""
        self._polarity = 0.0
        """The sign of the extremum on which the template is centred, or 0 before there is one."""
        self._is_franke = tracking == "franke"
        self._capacity = templates.FRANKE_SPIKES if self._is_franke else n_stored_spikes(space)
        self._buffer = SnippetBuffer(snippets, self._capacity)
        self._estimate_template(space)

    @staticmethod
    def resume(unit: Unit, space: Space, tracking: str) -> "Track":
        """Go on from a unit of a model."""
        track = Track(_seeds(unit.template, unit.sites, SEED_SPIKES, space), space, tracking)
        track.status = Status(
            unit.id, unit.hidden, unit.silent, unit.name, unit.muted, unit.dropped, unit.merged_into, unit.curated
        )
        track.identity = unit.quality.identity
        track.may_be_itself = True if track.identity >= SURE_IDENTITY else None
        track.train = np.empty(0)
        track.noise_gain = unit.noise_gain
        track._curated_rate_hz = unit.rate_hz if unit.curated else 0.0
        track._size_regression = SizeRegression(unit.sizes)
        track._train_start = np.nan
        return track

    def unit(self, rate_hz: float, quality: Quality) -> Unit:
        return Unit(
            id=self.id,
            sites=self.sites,
            template=self.template,
            rate_hz=self._curated_rate_hz or rate_hz,
            sizes=self.sizes,
            noise_gain=self.noise_gain,
            hidden=self.status.hidden,
            quality=quality,
            name=self.status.name,
            muted=self.status.muted,
            merged_into=self.status.merged_into,
            dropped=self.status.dropped,
            silent=self.status.silent,
            misfit_share=self._misfit_share,
            curated=self.status.curated,
        )

    @property
    def id(self) -> int:
        return self.status.id

    @property
    def is_published(self) -> bool:
        return not self.status.hidden and self.status.merged_into is None

    @property
    def mean_doubt(self) -> float:
        """Over its latest spikes, each of which was matched before the template had learned from it."""
        return float(self.doubts[:, 0].sum()) / max(len(self.doubts), 1)

    @property
    def mean_error(self) -> float:
        """The share of those that another explanation by the model should have had."""
        return float(self.doubts[:, 1].sum()) / max(len(self.doubts), 1)

    @property
    def noise_distance(self) -> float:
        """Of its template from nothing, in deviations of its filter's output."""
        return (self.white.energy / max(self.noise_gain, 1.0)) ** 0.5

    @property
    def sizes(self) -> Sizes:
        return self._size_regression.sizes

    @property
    def sites(self) -> Int32Array:
        return self._buffer.held.sites

    @property
    def snippets(self) -> Snippets:
        """Those that the template is made of."""
        return self._buffer.held

    @property
    def real_snippets(self) -> Snippets:
        """Those that are spikes, and not copies of a loaded or moved template."""
        snippets = self.snippets
        return snippets if snippets.time.min() >= 0 else snippets[snippets.time >= 0]

    def rate_hz(self, now: int, space: Space) -> float:
        start = max(now - RATE_MEMORY_S * space.rate_hz, self._train_start)
        n_spikes = len(self.train) - int(np.searchsorted(self.train, start))
        if n_spikes == TRAIN_SPIKES:
            start = self.train[0]
        return n_spikes / max((now - start) / space.rate_hz, 1.0)

    # What each stretch brings.

    def begin_stretch(self, start: int) -> None:
        """A loaded unit's life begins with the first stretch that it is shown."""
        if np.isnan(self._train_start):
            self._train_start = self.born = start

    def whiten(self, space: Space) -> None:
        self.white = templates.whiten_template(self.template, self.sites, space)
        self._is_transient: bool | None = None

    def is_transient(self, space: Space) -> bool:
        """See `artefacts.is_transient`. It is worked out once for each template."""
        if self._is_transient is None:
            self._is_transient = artefacts.is_transient(self.template, self.white.snr_peak, self.snippets, space)
        return self._is_transient

    def add_noise_gain(self, measured: float) -> None:
        self.noise_gain += NOISE_GAIN_STEP * (measured - self.noise_gain)

    def observe(self, spikes: TrackSpikes) -> None:
        """Keep the spikes to judge the unit by, and leave its template as it is."""
        self._note_times(spikes)
        self._keep(spikes)

    def _note_times(self, spikes: TrackSpikes) -> None:
        self.train = np.concatenate([self.train, spikes.time])[-TRAIN_SPIKES:]
        self.train.sort(kind="stable")
        self.n_matched += len(spikes.time)

    def _keep(self, spikes: TrackSpikes) -> None:
        self.doubts = np.concatenate([self.doubts, spikes.doubts])[-DOUBTS_KEPT:]
        if len(spikes.snippets):
            self._buffer.add(spikes.snippets)

    def add_spikes(self, spikes: TrackSpikes, is_held: bool, space: Space) -> None:
        """While it `is_held`, only their times are noted."""
        self._note_times(spikes)
        if is_held:
            return
        self._keep(spikes)
        self._size_regression.add(spikes.forms)
        misfit = sorted(spikes.snippets.misfit.tolist())
        if misfit:
            self._add_misfit(misfit[len(misfit) // 2], len(misfit), space)
        self._add_change(spikes, misfit)
        if self._is_template_stale():
            self._size_regression.fit(max(self.noise_gain, 1.0) / max(self.white.energy, 1.0))
            self._estimate_template(space)

    # What `UnitSet` decides.

    def mark_birth(self, now: int, serial: int) -> None:
        self.born = now
        self.valid_from = serial

    def disown_matches_before(self, serial: int) -> None:
        """The template has become another, so what earlier models still find with it is not to be learned from."""
        self.valid_from = serial

    def forget_doubts(self) -> None:
        self.doubts = self.doubts[:0]

    def absorb(self, other: "Track", lag: float, space: Space) -> None:
        """Take the spikes of a track that matches this one when read `lag` samples late."""
        self.take_missed(other, lag, space)
        self._size_regression = SizeRegression()
        self.forget_doubts()

    def take_missed(self, other: "Track", lag: float, space: Space) -> None:
        """As `absorb`, but what has been measured of its own matches still holds."""
        theirs = other.snippets.shifted(lag, space.basis)
        is_new = (theirs.time < 0) | ~trains.coincide(theirs.time, np.sort(self.snippets.time), space.rate_hz)
        their_train = other.train + lag
        gained = their_train[~trains.coincide(their_train, self.train, space.rate_hz)]
        self.train = np.sort(np.concatenate([self.train, gained]))
        self._train_start = min(self._train_start, other._train_start)
        self._replace_snippets(self.snippets + theirs[is_new], space)

    def keep_group(self, snippets: Snippets, own: IntArray, others: list[IntArray], space: Space) -> None:
        """After a split of its `snippets` into groups, go on with the group `own`."""
        start = snippets.time.min()
        train = self.train[self.train >= start]
        for group in others:
            train = train[~trains.coincide(train, np.sort(snippets.time[group]), space.rate_hz)]
        self.train = train
        self._train_start = float(start)
        self._replace_snippets(snippets[own], space)
        self._size_regression = SizeRegression()
        self.forget_doubts()

    def give_up(self, times: Float64Array, space: Space) -> None:
        """Forget the spikes at these ascending times, which have turned out to be another unit's."""
        self.train = self.train[~trains.coincide(self.train, times, space.rate_hz)]
        is_kept = ~trains.coincide(self.snippets.time, times, space.rate_hz)
        if is_kept.any() and not is_kept.all():
            self._replace_snippets(self.snippets[is_kept], space)

    def displace(self, expected: Float32Array, space: Space) -> None:
        """Forget the stored spikes, and look for the template `expected` in their place."""
        n_seeds = int(np.clip(GUESS_ENERGY / max(self.white.energy, 1.0), FEWEST_SEED_SPIKES, SEED_SPIKES))
        self._size_regression = SizeRegression(Sizes(usual_sd=DISPLACED_SIZE_SD))
        self._misfit_share = DISPLACED_MISFIT_SHARE
        self._replace_snippets(_seeds(expected, self.sites, n_seeds, space), space)
        self.forget_doubts()

    def drift(self, change: Float32Array, space: Space) -> None:
        """Add `change` to the template and to its stored spikes, as if these had been fired where the neuron is now."""
        self._buffer.add_to_all(space.compress(change))
        self.template = self.template + change
        self.whiten(space)

    def rescale(self, gains: Float64Array, space: Space) -> None:
        """Multiply the template and its stored spikes by `gains` (n_channels,), as the amplifier now does."""
        own_gains = gains[self.sites, None].astype(np.float32)
        self.snippets.waves[:] *= own_gains
        self.template = self.template * own_gains
        self.whiten(space)

    # The template.

    def _replace_snippets(self, snippets: Snippets, space: Space) -> None:
        self._buffer = SnippetBuffer(snippets, self._capacity)
        self._estimate_template(space)

    def _estimate_template(self, space: Space) -> None:
        snippets = self.snippets
        if self._is_franke:
            self.template = templates.franke_template(snippets, space)
        else:
            fatigue = trains.fatigue(snippets.time, self.train, space.rate_hz)
            self.template = templates.adaptive_template(snippets, fatigue, space)
        self._change = _Change(min(float(np.minimum(snippets.misfit, MISFIT_CLIP).sum()) / len(snippets), 1.0))
        self._recentre(space)
        self.whiten(space)

    def _recentre(self, space: Space) -> None:
        """Keep the template, its snippets and its train centred on its largest site and on its extremum."""
        peaks = np.abs(self.template[:, space.shape_window]).max(axis=1)
        row = int(peaks.argmax()) if peaks.max() > MOVE_MARGIN * peaks[0] else 0
        margin = HIDDEN_POLARITY_MARGIN if self.status.hidden else POLARITY_MARGIN
        extremum, self._polarity = templates.raw_extremum(self.template[row], self._polarity, margin, space)
        lag = extremum - space.n_before
        if self.n_matched and not abs(lag) > RECENTRE_SAMPLES:
            lag = 0.0
        if row != 0 or abs(lag) > FIRST_RECENTRE_SAMPLES:
            sites = space.probe.reach[self.sites[row]]
            self.template = shift(on_sites(self.template, self.sites, sites), lag)
            self._buffer = SnippetBuffer(self.snippets.on(sites).shifted(lag, space.basis), self._capacity)
            self.train = self.train + lag
            self.total_shift += lag

    def _add_misfit(self, median_misfit: float, n_spikes: int, space: Space) -> None:
        n_dimensions = TEMPORAL_RANK * len(space.core(self.sites))
        median_energy_left = median_misfit * allowed_misfit(n_dimensions, self.white.energy)
        beyond_noise = max(0.0, float(median_energy_left) - NOISE_MISFIT * n_dimensions)
        share = min(beyond_noise / max(self.white.energy, 1.0), MOST_MISFIT_SHARE)
        self._misfit_share += (share - self._misfit_share) * n_spikes / (n_spikes + MISFIT_SHARE_SPIKES)

    def _add_change(self, spikes: TrackSpikes, misfit: list[float]) -> None:
        change = self._change
        sizes = self.sizes
        n_spikes = len(spikes.forms)
        total_fatigue, total_size, _ = spikes.forms.sum(axis=0).tolist()
        change.n_spikes += n_spikes
        change.excess_size += total_size - n_spikes * sizes.usual - total_fatigue * (sizes.in_burst - sizes.usual)
        change.excess_misfit += sum(min(value, MISFIT_CLIP) - change.usual_misfit for value in misfit)

    def _is_template_stale(self) -> bool:
        change = self._change
        by_chance = CHANGE_SD * change.n_spikes**0.5
        size_sd = (self.sizes.usual_sd**2 + 1 / max(self.white.energy, 1.0)) ** 0.5
        fits_worse = change.excess_misfit > MISFIT_SD * by_chance
        has_other_size = abs(change.excess_size) > size_sd * by_chance
        has_many_new = change.n_spikes >= NEW_SHARE * min(len(self.snippets), FEWEST_STORED_SPIKES)
        return fits_worse or has_other_size or has_many_new


def _seeds(template: Float32Array, sites: Int32Array, n_copies: int, space: Space) -> Snippets:
    """Copies of a template, to stand in for spikes."""
    waves = np.repeat(space.compress(template[None]), n_copies, axis=0)
    time = -space.rate_hz * (SEED_AGE_S + np.arange(n_copies))
    return Snippets(sites, waves, time, np.full(n_copies, USUAL_MISFIT))
