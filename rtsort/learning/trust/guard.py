"""Decides, for each stretch and site, whether to learn from it, to hold the trusted model, or to adopt a change."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rtsort.core.arrays import BoolArray, Float64Array, UInt8Array
from rtsort.core.records import Event
from rtsort.learning.matching.matches import Matches, are_usable
from rtsort.learning.matching.residual import Residual
from rtsort.learning.spikes.space import Space
from rtsort.learning.trust import refit
from rtsort.learning.trust.site_watch import Look, SiteWatch
from rtsort.learning.units.track import Track

REACHED_SHARE = 0.1
"""A unit depends on the sites that hold this share of its template's energy."""


class Ruling(NamedTuple):
    """The arrays are (n_sites,)."""

    look: Look
    is_sound: BoolArray
    """The noise is as the model has it, or has been adopted."""
    is_adopted: BoolArray
    gains: Float64Array | None
    """By which all templates are to be multiplied, if the gain has changed."""
    events: list[Event]


def energy_share(track: Track, is_site: BoolArray) -> float:
    """The share of a template's energy that lies on some of the probe's sites. Sites that are left out count too."""
    energy_per_site = np.einsum("st,st->s", track.template, track.template)
    return float(energy_per_site @ is_site[track.sites] / max(energy_per_site.sum(), np.finfo(np.float32).tiny))


def sight_spikes(
    residual: Residual, batches: list[Matches], blank: UInt8Array, level: Float64Array, space: Space
) -> refit.Sightings:
    """The large spikes of a stretch, whether or not the engine has matched them."""
    for matches in batches:
        residual.put_back(matches)
    is_usable = are_usable(np.arange(len(blank), dtype=np.float64), blank, space)
    spikes = refit.sight(residual.signal, is_usable, 1 / level, space)
    for matches in batches:
        residual.subtract(matches)
    return spikes


class Guard:
    def __init__(self, space: Space, has_units: bool) -> None:
        self._watch = SiteWatch(space.probe, space.rate_hz, space.noise, has_units)
        self._sightings: refit.Sightings | None = None
        """Since the level has been steady at another value."""
        self._sighted_level = np.ones(space.probe.n_channels)

    @property
    def is_untrusted(self) -> BoolArray:
        """(n_sites,): where the user has been told of trouble."""
        return self._watch.is_untrusted

    def start_afresh(self) -> None:
        """There are no units any more, so the signal is taken as it comes."""
        self._watch.settle_again()
        self._sightings = None

    def look(self, residual: Residual, blank: UInt8Array, start: int) -> Look:
        """`rule` has to follow."""
        return self._watch.look(residual.signal, blank, start)

    def rule(
        self,
        look: Look,
        residual: Residual,
        batches: list[Matches],
        blank: UInt8Array,
        start: int,
        tracks: Sequence[Track],
        was_left_out: BoolArray,
        space: Space,
        adapts: bool,
        starts_afresh: bool,
    ) -> Ruling:
        """`was_left_out` (n_sites,): the trusted model does without these, so their level may be anything.

        If the model `starts_afresh` on this signal, every level is adopted.
        """
        units = [track for track in tracks if track.is_published]
        units_by_site = _units_by_site(units if look.has_changed.any() else [], space)
        is_adopted = starts_afresh | (look.has_changed & was_left_out & (not look.is_blinded))
        gains = None
        if adapts and not look.is_blinded and (look.has_changed & ~is_adopted).any():
            has_units = np.array([bool(ids) for ids in units_by_site])
            fitted = self._fit_gains(look, residual, batches, blank, units, was_left_out, space)
            is_quieter = look.has_changed & (look.ratio < 1)
            if fitted is not None and (fitted != 1).any():
                gains = fitted
                is_adopted |= (fitted != 1) | look.has_changed
            elif fitted is not None or not has_units[is_quieter].any():
                is_adopted |= is_quieter & look.is_steady  # Less noise is good news, unless the spikes have gone too.
            is_adopted |= self._watch.has_lasted(look) | self._watch.is_taken_as_it_comes(look)
        is_sound = ~look.has_changed | is_adopted
        if is_sound.all():
            self._sightings = None
        events = self._watch.conclude(look, is_adopted, start, units_by_site)
        if gains is not None:
            events.insert(0, _gain_event(gains, space))
        return Ruling(look, is_sound, is_adopted, gains, events)

    def blind(self, start: int, tracks: Sequence[Track], space: Space) -> list[Event]:
        """From sample `start` on, nearly everything has been blanked."""
        return self._watch.blind(start, _units_by_site([track for track in tracks if track.is_published], space))

    def _fit_gains(
        self,
        look: Look,
        residual: Residual,
        batches: list[Matches],
        blank: UInt8Array,
        units: list[Track],
        was_left_out: BoolArray,
        space: Space,
    ) -> Float64Array | None:
        if not units or np.median(look.is_steady[look.has_changed]) < 1:
            self._sightings = None
            return None
        spikes = sight_spikes(residual, batches, blank, look.level, space)
        is_same_level = np.allclose(look.level, self._sighted_level, rtol=refit.SAME_GAIN_RATIO - 1, atol=0)
        self._sightings = self._sightings.then(spikes) if self._sightings and is_same_level else spikes
        self._sighted_level = look.level
        templates = [refit.Shape(track.sites, track.template) for track in units]
        level = np.where(was_left_out, np.inf, look.level)
        return refit.fit_gains(templates, self._sightings, level, np.where(was_left_out, 1.0, look.ratio), space)


def _units_by_site(units: list[Track], space: Space) -> list[list[int]]:
    """For each site, the ids of the units that depend on it."""
    ids: list[list[int]] = [[] for _ in range(space.probe.n_channels)]
    for track in units:
        energy_per_site = np.einsum("st,st->s", track.template, track.template)
        least_energy = min(REACHED_SHARE * energy_per_site.sum(), energy_per_site.max())
        for site in track.sites[energy_per_site >= least_energy]:
            ids[site].append(track.id)
    return ids


def _gain_event(gains: Float64Array, space: Space) -> Event:
    is_changed = gains != 1
    gain = float(np.median(gains[is_changed]))
    channels = space.probe.channels[is_changed].tolist()
    where = "" if is_changed.all() else f" on {len(channels)} of the channels"
    message = f"The signal{where} is {gain:.3g} times as large as it was. The units follow, and keep their ids."
    return Event("gain_changed", 0, message, {"gain": gain, "channels": channels})
