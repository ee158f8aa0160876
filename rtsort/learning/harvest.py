"""Takes the engine's spikes out of a stretch, and gives each unit its own with the others removed."""

from dataclasses import dataclass

import numpy as np

from rtsort.arrays import Array
from rtsort.engine.bank import Templates
from rtsort.engine.engine import Compiled
from rtsort.engine.stream import Found
from rtsort.learning.snippets import MARGIN, Snippets, add_templates, cut, on_sites, shift
from rtsort.learning.space import Space
from rtsort.learning.stretch import Stretch
from rtsort.learning.track import Track
from rtsort.model import Unit

CROWDED_MS, CROWDED_OVERLAP, CROWDED_SHARE = 1.0, 0.3, 0.1
"""A spike is not isolated if one with this share of its energy comes this close, in time and in space."""
ESCORTED_SHARE = 0.8
POOR_FIT, POOR_FIT_SHARE = 2.0, 0.02
"""A fit is poor if it leaves this many noise variances, plus this share of the template's power."""
FIT_SITES = 3
OVERSIZE = 1.6


@dataclass(frozen=True, eq=False)
class Edition:
    """What the learner has to remember of a model while the engine may still be using it."""

    units: tuple[Unit, ...]
    templates: Templates
    tracks: list[Track]
    anchors: list[float]
    overlap: Array
    energy: Array

    @staticmethod
    def of(compiled: Compiled, tracks: list[Track], overlap: Array) -> "Edition":
        anchors, energy = [track.anchor for track in tracks], np.array([track.energy for track in tracks])
        return Edition(compiled.model.templates, compiled.bank.templates, list(tracks), anchors, overlap, energy)


def usable(column: Array, blank: Array, space: Space) -> Array:
    """Which spikes lie wholly inside the stretch, clear of blanking and of spikes that began before it."""
    inside = (column >= space.length + space.before) & (column < len(blank) - space.length - MARGIN)
    blanked = np.flatnonzero(blank)
    return inside & (np.searchsorted(blanked, column - space.length) == np.searchsorted(blanked, column + space.length))


@dataclass(eq=False)
class _Batch:
    """The matches of one model, in time order."""

    serial: int
    edition: Edition
    column: Array
    which: Array
    size: Array
    taken: Array
    """False where the match was too small to be labelled."""

    def add_to(self, signal: Array, chosen: Array, sign: int, space: Space) -> None:
        start, size = self.column[chosen] - space.before, sign * self.size[chosen]
        add_templates(signal, self.edition.templates, self.which[chosen], start, size, space.length)

    def company(self, space: Space) -> Array:
        """Per spike, the energy of the largest one that overlaps it, relative to its own."""
        column, which = self.column, self.which
        energy, company = self.edition.energy[which] * self.size**2, np.zeros(len(column))
        for ahead in range(1, len(column)):
            first = np.flatnonzero(column[ahead:] - column[:-ahead] < space.samples(CROWDED_MS))
            if not len(first):
                break
            first = first[self.edition.overlap[which[first], which[first + ahead]] > CROWDED_OVERLAP]
            company[first] = np.maximum(company[first], energy[first + ahead])
            company[first + ahead] = np.maximum(company[first + ahead], energy[first])
        return np.asarray(company / np.maximum(energy, 1e-9))

    def fits_poorly(self, residual: Array, inside: Array, space: Space) -> Array:
        units, telling = self.edition.units, space.telling
        sites = np.array([np.resize(unit.sites, FIT_SITES) for unit in units])
        shapes = np.array(
            [np.resize(unit.template[:, telling], (FIT_SITES, telling.stop - telling.start)) for unit in units]
        )
        scale = space.inverse_sigma[sites] ** 2
        limit = POOR_FIT * shapes[0].size + POOR_FIT_SHARE * np.einsum("ust,ust,us->u", shapes, shapes, scale)
        which, first = self.which[inside], np.rint(self.column[inside]).astype(np.int64) + telling.start - space.before
        left = np.lib.stride_tricks.sliding_window_view(residual, shapes.shape[2], axis=1)[sites[which], first[:, None]]
        poor = np.zeros(len(inside), bool)
        poor[inside] = np.einsum("nst,nst,ns->n", left, left, scale[which]) > limit[which]
        return poor


class Harvest:
    """Turns `stretch.signal` into the residual, in place."""

    def __init__(self, stretch: Stretch, matches: list[tuple[int, Edition, Found]], space: Space) -> None:
        self._stretch, self._batches = stretch, []
        for serial, edition, found in matches:
            known = np.flatnonzero(found.which >= 0)
            if len(known):
                order = known[np.argsort(found.time[known], kind="stable")]
                too_small, which = np.divmod(found.which[order], np.int32(len(edition.units)))
                batch = _Batch(
                    serial, edition, found.time[order] - stretch.start, which, found.size[order], too_small == 0
                )
                batch.add_to(stretch.signal, np.arange(len(order)), -1, space)
                self._batches.append(batch)

    def feed(self, tracks: list[Track], space: Space) -> set[Track]:
        """Hand the spikes to their units, and return those that have new snippets.

        Doubtful matches are then left in the residual, where they may turn out to be a new unit.
        """
        signal, alive, fed = self._stretch.signal, set(tracks), set()
        for batch in self._batches:
            inside, company = usable(batch.column, self._stretch.blank, space), batch.company(space)
            doubtful = batch.fits_poorly(signal, inside, space) | ~batch.taken | (batch.size > OVERSIZE)
            # The smaller of two spikes stays in the larger one's snippet. Were it only what that template lacks,
            # subtracting it would keep the template wrong for good.
            batch.add_to(signal, company > 1, 1, space)
            for index in np.unique(batch.which).tolist():
                track = batch.edition.tracks[index]
                if (
                    track in alive
                    and batch.serial >= track.valid_from
                    and self._give(batch, index, inside, company, space)
                ):
                    fed.add(track)
            batch.add_to(signal, (company > 1) & ~doubtful, -1, space)
            batch.add_to(signal, (company <= 1) & doubtful, 1, space)
        return fed

    def _give(self, batch: _Batch, index: int, inside: Array, company: Array, space: Space) -> bool:
        stretch, track, unit = self._stretch, batch.edition.tracks[index], batch.edition.units[index]
        own, by = np.flatnonzero(batch.which == index), track.anchor - batch.edition.anchors[index]
        column, near = batch.column[own] + by, company[own]
        track.count(stretch.start + column, batch.size[own], batch.taken[own], (near > 0) & (near <= 1), space)
        # A unit that is hardly ever alone has to learn from the spikes it has.
        is_escorted = len(track.escorted) >= 8 and track.escorted.sum() > ESCORTED_SHARE * len(track.escorted)
        clear = usable(column, stretch.blank, space) if by else inside[own]
        chosen = clear & batch.taken[own] & (near <= (1 if is_escorted else CROWDED_SHARE))
        if not chosen.any():
            return False
        waves = cut(stretch.signal, track.sites, column[chosen] - space.before, space.length)
        scale = space.inverse_sigma[track.sites] ** 2
        misfit = np.einsum("nst,nst->ns", waves, waves) @ scale / (len(scale) * space.length)
        waves += batch.size[own[chosen], None, None] * shift(on_sites(unit.template, unit.sites, track.sites), by)
        track.store.add(Snippets(track.sites, waves, stretch.start + column[chosen], misfit))
        return True
