"""The spikes that the engine matched in a stretch: which overlap, and which can be learned from."""

from dataclasses import dataclass

import numpy as np

from rtsort.core.arrays import BoolArray, Float64Array, FloatArray, Int32Array, IntArray, UInt8Array
from rtsort.core.model import Unit
from rtsort.engine.filters.bank import Templates
from rtsort.engine.filters.stream import Found
from rtsort.engine.kernels.jit import kernel
from rtsort.learning.spikes.snippets import MARGIN
from rtsort.learning.spikes.space import Space
from rtsort.learning.units.track import Track

OVERLAP_MS = 0.8
OVERLAP_COSINE = 0.3
"""Spikes this close, in time and by their footprints, may be the parts of one."""
ISOLATED_SHARE = 0.1
"""A spike is isolated if none that close has this share of its energy."""
LARGEST_SIZE = 1.5
"""A spike that is larger than this many times its template may be another unit's."""
MOST_FOREIGN = 0.4
"""A unit learns nothing from a match that is this likely to be none of the model's doing."""


@dataclass(frozen=True, eq=False)
class IssuedModel:
    """What the learner has to remember of a model while the engine may still be using it. One entry per template."""

    serial: int
    units: tuple[Unit, ...]
    templates: Templates
    tracks: list[Track]
    main_sites: IntArray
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


@kernel
def _find_neighbours(
    column: Float64Array,
    which: Int32Array,
    energy: Float64Array,
    are_near: BoolArray,
    most_lag: int,
    neighbour: IntArray,
    neighbour_energy: Float64Array,
) -> None:
    """Write the last two, wherever a spike is overlapped by a larger one than they hold."""
    for i in range(len(column)):
        for j in range(i + 1, len(column)):
            if column[j] - column[i] >= most_lag:
                break
            for own, other in ((i, j), (j, i)):
                if are_near[which[i], which[j]] and energy[other] > neighbour_energy[own]:
                    neighbour[own] = other
                    neighbour_energy[own] = energy[other]


class Matches:
    """The spikes that one model's templates matched in a stretch, in time order. Nothing changes it once it is made.

    Its arrays, and those that its methods return, are (n_spikes,).
    """

    def __init__(self, model: IssuedModel, found: Found, start: int, space: Space) -> None:
        matched = np.flatnonzero(found.which >= 0)
        order = matched[np.argsort(found.time[matched], kind="stable")]
        is_too_small, which = np.divmod(found.which[order], np.int32(max(1, len(model.units))))
        self.model = model
        self.start = start
        """The stretch's first sample."""
        self.which = which
        """The template's place in the model."""
        self.column = found.time[order] - start
        """Of the stretch, with a fraction."""
        self.size = found.size[order]
        self.widening = found.widening[order]
        self.lead = found.lead[order]
        self.is_labelled = (is_too_small == 0) & (found.foreign[order] < MOST_FOREIGN)
        self.energy = model.energy[which] * self.size**2
        self._neighbour, self._neighbour_ratio = self._largest_neighbours(space)
        self.is_isolated = self._neighbour_ratio <= ISOLATED_SHARE
        self.is_dwarfed = self._neighbour_ratio * ISOLATED_SHARE > 1
        """So much smaller than a spike that it overlaps that it may be only what that one's template lacks."""

    def _largest_neighbours(self, space: Space) -> tuple[IntArray, Float64Array]:
        """The largest spike that overlaps each, and its energy relative to that one's. Itself and 0 if none does."""
        neighbour = np.arange(len(self.column))
        energy = np.zeros(len(self.column))
        are_near = self.model.overlap > OVERLAP_COSINE
        _find_neighbours(self.column, self.which, self.energy, are_near, space.samples(OVERLAP_MS), neighbour, energy)
        return neighbour, energy / np.maximum(self.energy, 1e-9)

    def are_doubtful(self, misfit: Float64Array) -> BoolArray:
        """Which spikes their templates explain poorly. A smaller spike goes with the larger one that it overlaps."""
        is_doubtful = (misfit > 1) | ~self.is_labelled | (self.size > LARGEST_SIZE)
        return np.where(self._neighbour_ratio > 1, is_doubtful[self._neighbour], is_doubtful)
