"""The spikes that the engine matched in a stretch: how well each fits, and its snippet with its neighbours removed."""

from dataclasses import dataclass

import numpy as np

from rtsort.core.arrays import BoolArray, Float32Array, Float64Array, FloatArray, IntArray, UInt8Array
from rtsort.core.model import Unit
from rtsort.engine.filters.bank import Templates, plain_template
from rtsort.engine.filters.stream import Found
from rtsort.learning.noise.moments import Swell
from rtsort.learning.spikes import features
from rtsort.learning.spikes.snippets import MARGIN, Snippets, cut, on_sites, shift
from rtsort.learning.spikes.space import Space
from rtsort.learning.units.track import Track, TrackSpikes

OVERLAP_MS = 0.8
OVERLAP_COSINE = 0.3
"""Spikes this close, in time and by their footprints, may be the parts of one."""
ISOLATED_SHARE = 0.1
"""A spike is isolated if none that close has this share of its energy."""
LARGEST_SIZE = 1.5
"""A spike that is larger than this many times its template may be another unit's."""
MOST_FOREIGN = 0.4
"""A unit learns nothing from a match that is this likely to be none of the model's doing."""
MISALIGNED_SAMPLES = 2
"""Misfit is measured along the components of the templates, as they are and when off by this much."""


@dataclass(frozen=True, eq=False)
class IssuedModel:
    """What the learner has to remember of a model while the engine may still be using it. One entry per template."""

    serial: int
    units: tuple[Unit, ...]
    templates: Templates
    tracks: list[Track]
    total_shifts: list[float]
    """Each track's `total_shift` at the time."""
    overlap: FloatArray
    """(n_templates, n_templates): the cosines of their footprints."""
    energy: Float64Array
    """(n_templates,), in noise variances."""


def are_usable(column: Float64Array, blank: UInt8Array, space: Space) -> BoolArray:
    """Which spikes lie wholly inside the stretch, clear of blanking and of spikes that began before it."""
    length = space.template_length
    is_inside = (column >= length + space.n_before) & (column < len(blank) - length - MARGIN)
    blanked = np.flatnonzero(blank)
    is_clear = np.searchsorted(blanked, column - length) == np.searchsorted(blanked, column + length)
    return is_inside & is_clear


class Matches:
    """The spikes that one model's templates matched in a stretch, in time order. Nothing changes it once it is made.

    Its arrays, and those that its methods return, are (n_spikes,).
    """

    def __init__(self, model: IssuedModel, found: Found, start: int, space: Space) -> None:
        matched = np.flatnonzero(found.which >= 0)
        order = matched[np.argsort(found.time[matched], kind="stable")]
        is_too_small, which = np.divmod(found.which[order], np.int32(max(1, len(model.units))))
        self.model = model
        self.which = which
        """The template's place in the model."""
        self.column = found.time[order] - start
        """Of the stretch, with a fraction."""
        self.size = found.size[order]
        self.widening = found.widening[order]
        self._start = start
        self._lead = found.lead[order]
        self._is_labelled = (is_too_small == 0) & (found.foreign[order] < MOST_FOREIGN)
        self._energy = model.energy[which] * self.size**2
        self._neighbour, self._neighbour_ratio = self._largest_neighbours(space)
        self.is_dwarfed = self._neighbour_ratio * ISOLATED_SHARE > 1
        """So much smaller than a spike that it overlaps that it may be only what that one's template lacks."""

    def _largest_neighbours(self, space: Space) -> tuple[IntArray, Float64Array]:
        """The largest spike that overlaps each, and its energy relative to that one's. Itself and 0 if none does."""
        n_spikes = len(self.column)
        neighbour = np.arange(n_spikes)
        neighbour_energy = np.zeros(n_spikes)
        for step in range(1, n_spikes):
            earlier = np.flatnonzero(self.column[step:] - self.column[:-step] < space.samples(OVERLAP_MS))
            if not len(earlier):
                break
            earlier = earlier[self.model.overlap[self.which[earlier], self.which[earlier + step]] > OVERLAP_COSINE]
            later = earlier + step
            for own, other in ((earlier, later), (later, earlier)):
                is_larger = self._energy[other] > neighbour_energy[own]
                neighbour[own[is_larger]] = other[is_larger]
                neighbour_energy[own[is_larger]] = self._energy[other[is_larger]]
        return neighbour, neighbour_energy / np.maximum(self._energy, 1e-9)

    def misfit(self, white_residual: Float32Array, blank: UInt8Array, space: Space) -> Float64Array:
        """What each spike leaves in the directions in which spikes differ, as a share of what the model allows.

        It is 0 for those that are not usable. `white_residual` is (n_channels, n_samples), in noise deviations.
        """
        misfit = np.zeros(len(self.column))
        is_usable = are_usable(self.column, blank, space)
        if not is_usable.any():
            return misfit
        components = self._temporal_components(space)
        width, rank = components.shape
        cores = [space.core(unit.sites) for unit in self.model.units]
        n_sites = np.array([len(core) for core in cores])
        padded_cores = np.array([np.resize(core, n_sites.max()) for core in cores])

        which = self.which[is_usable]
        first_column = np.rint(self.column[is_usable]).astype(np.int64) + space.shape_window.start - space.n_before
        windows = np.lib.stride_tricks.sliding_window_view(white_residual, width, axis=1)
        left = windows[padded_cores[which], first_column[:, None]].reshape(-1, width) @ components
        energy_per_site = features.squared_norms(left).reshape(len(which), -1)
        is_core_site = np.arange(padded_cores.shape[1]) < n_sites[which, None]
        energy_left = (energy_per_site * is_core_site).sum(axis=1)
        misfit[is_usable] = energy_left / features.allowed_misfit(n_sites[which] * rank, self._energy[is_usable])
        return misfit

    def _temporal_components(self, space: Space) -> Float32Array:
        """(n_samples, TEMPORAL_RANK), of the whitened templates on their main sites."""
        waves = np.array([track.white.waves[0, space.shape_window] for track in self.model.tracks], np.float32)
        waves /= np.linalg.norm(waves, axis=1, keepdims=True) + 1e-9
        lagged = np.concatenate([np.roll(waves, lag, axis=1) for lag in (0, -MISALIGNED_SAMPLES, MISALIGNED_SAMPLES)])
        return features.temporal_components(np.repeat(lagged[:, None], features.FULL_SITES, axis=1))

    def are_doubtful(self, misfit: Float64Array) -> BoolArray:
        """Which spikes their templates explain poorly. A smaller spike goes with the larger one that it overlaps."""
        is_doubtful = (misfit > 1) | ~self._is_labelled | (self.size > LARGEST_SIZE)
        return np.where(self._neighbour_ratio > 1, is_doubtful[self._neighbour], is_doubtful)

    def by_track(
        self, residual: Float32Array, blank: UInt8Array, misfit: Float64Array, swell: Swell, space: Space
    ) -> list[tuple[Track, TrackSpikes]]:
        """Each template's spikes. The snippet of an isolated one is `residual` there, plus what was fitted to it."""
        model = self.model
        is_usable = are_usable(self.column, blank, space)
        is_isolated = self._is_labelled & (self._neighbour_ratio <= ISOLATED_SHARE)
        main_sites = np.array([unit.sites[0] for unit in model.units], int)
        is_isolated &= ~swell.spoils(self.column, main_sites[self.which])
        widened_basis = space.widening @ space.basis.T
        order = np.argsort(self.which, kind="stable")
        indices, firsts = np.unique(self.which[order], return_index=True)

        spikes_by_track = []
        for index, own in zip(indices.tolist(), np.split(order, firsts[1:]), strict=False):
            track = model.tracks[index]
            if model.serial < track.valid_from:
                continue
            lag = track.total_shift - model.total_shifts[index]  # It may have been centred again since.
            is_own_usable = are_usable(self.column[own] + lag, blank, space) if lag else is_usable[own]
            stored = own[is_own_usable & is_isolated[own]]
            column = self.column[stored] + lag

            subtracted_sites, subtracted = plain_template(model.templates, index, space.template_length)
            template = shift(on_sites(subtracted, subtracted_sites, track.sites), lag)
            waves = space.compress(cut(residual, track.sites, column - space.n_before, space.template_length))
            waves += self.size[stored, None, None] * (template @ space.basis.T)
            waves += self.widening[stored, None, None] * (template @ widened_basis)
            spikes = TrackSpikes(
                time=self._start + lag + self.column[own],
                size=self.size[own],
                widening=self.widening[own],
                lead=self._lead[own],
                is_labelled=self._is_labelled[own],
                snippets=Snippets(track.sites, waves, self._start + column, misfit[stored]),
            )
            spikes_by_track.append((track, spikes))
        return spikes_by_track
