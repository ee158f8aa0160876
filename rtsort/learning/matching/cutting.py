"""Hands each template its spikes of a stretch, with snippets from which the neighbours have been removed.

The work is done on the spikes of all templates at once, and they are dealt out only at the end.
"""

from typing import NamedTuple

import numpy as np

from rtsort.core.arrays import BoolArray, Float32Array, Float64Array, Int32Array, IntArray, UInt8Array
from rtsort.engine.confidence import chance_of_error, doubt
from rtsort.engine.filters.bank import Templates
from rtsort.engine.filters.stream import spike_samples
from rtsort.engine.kernels.jit import intp, kernel
from rtsort.engine.kernels.lanes import WIDTH, load, store
from rtsort.learning.matching.matches import Matches, are_usable
from rtsort.learning.spikes import trains
from rtsort.learning.spikes.snippets import Snippets, cut_rows, site_table
from rtsort.learning.spikes.space import Space
from rtsort.learning.units.track import Track, TrackSpikes

_SPIKES_AT_ONCE = 128
"""Their samples fit into the cache."""


class _Table(NamedTuple):
    """The arrays are (n_spikes,), as in `Matches`."""

    owner: IntArray
    """The track's place in the list of all, or -1 if it has become another since."""
    batch: IntArray
    which: Int32Array
    column: Float64Array
    lag: Float64Array
    """By how much the track has been centred again since. `column` includes it."""
    size: Float32Array
    widening: Float32Array
    lead: Float32Array
    misfit: Float64Array
    is_labelled: BoolArray
    is_clean: BoolArray
    """It is labelled, and nothing else lies on it."""

    def at(self, rows: IntArray | slice) -> "_Table":
        return _Table._make([column[rows] for column in self])


def _tabulate(
    batches: list[Matches],
    misfits: list[Float64Array],
    tracks: list[Track],
    blank: UInt8Array,
    space: Space,
) -> _Table:
    """Sorted by track, and then by time."""
    place = {track: index for index, track in enumerate(tracks)}
    parts = []
    for batch, (matches, misfit) in enumerate(zip(batches, misfits, strict=True)):
        model = matches.model
        which = matches.which
        owners = np.array([place[track] if model.serial >= track.valid_from else -1 for track in model.tracks], int)
        lag = np.subtract([track.total_shift for track in model.tracks], model.total_shifts)[which]
        column = matches.column + lag
        is_clean = matches.is_labelled & matches.is_isolated & are_usable(column, blank, space)
        fitted = (matches.size, matches.widening, matches.lead, misfit)
        parts.append(
            (owners[which], np.full(len(which), batch), which, column, lag, *fitted, matches.is_labelled, is_clean)
        )
    table = _Table._make([np.concatenate(columns) for columns in zip(*parts, strict=True)])
    order = np.lexsort((table.column, table.owner))
    return table.at(order[table.owner[order] >= 0])


@kernel
def _add_fits(
    rows: Float32Array,
    sites: Int32Array,
    templates: Templates,
    which: Int32Array,
    lag: Float64Array,
    size: Float32Array,
    widening: Float32Array,
    length: int,
) -> None:
    """Add to the result of `cut_rows` what was fitted to each spike, read `lag` samples late."""
    for i in range(len(which)):
        for k in range(intp(templates.start[which[i]]), intp(templates.start[which[i] + 1])):
            for s in range(sites.shape[1]):
                if sites[i, s] != templates.site[k]:
                    continue
                row = i * sites.shape[1] + s
                for t in range(0, length, WIDTH):
                    if -WIDTH <= t + lag[i] < length:
                        fitted = spike_samples(templates, templates.wave, k, t + lag[i], size[i], widening[i])
                        store(rows, row, t, load(rows, row, t) + fitted)


def _cut_out(
    stored: _Table, sites: Int32Array, batches: list[Matches], residual: Float32Array, space: Space
) -> Float32Array:
    """(n_spikes, n_sites, n_components): the residual at each spike's row of `sites`, plus what was fitted to it."""
    length = space.template_length
    waves = np.empty((*sites.shape, len(space.basis)), np.float32)
    for batch, matches in enumerate(batches):
        of_batch = np.flatnonzero(stored.batch == batch)
        for first in range(0, len(of_batch), _SPIKES_AT_ONCE):
            chosen = of_batch[first : first + _SPIKES_AT_ONCE]
            part = stored.at(chosen)
            rows = cut_rows(residual, sites[chosen], part.column - space.n_before, length)
            _add_fits(
                rows, sites[chosen], matches.model.templates, part.which, part.lag, part.size, part.widening, length
            )
            waves[chosen] = space.compress_rows(rows).reshape(len(chosen), *waves.shape[1:])
    return waves


def spikes_by_track(
    batches: list[Matches],
    misfits: list[Float64Array],
    residual: Float32Array,
    blank: UInt8Array,
    space: Space,
) -> list[tuple[Track, TrackSpikes]]:
    """`misfits` has an array for each batch. `residual` is (n_channels, n_samples), without any of them."""
    tracks = list(dict.fromkeys(track for matches in batches for track in matches.model.tracks))
    if not tracks:
        return []
    table = _tabulate(batches, misfits, tracks, blank, space)
    start = batches[0].start
    time = start + table.column
    is_first = np.diff(table.owner, prepend=-1) != 0
    last_times = np.array([track.train[-1] if len(track.train) else -np.inf for track in tracks])
    earlier_time = np.where(is_first, last_times[table.owner], np.roll(time, 1))
    fatigue = trains.fatigue_after(np.abs(time - earlier_time), space.rate_hz)
    forms = np.column_stack([fatigue, table.size, table.widening])

    labelled = table.at(np.flatnonzero(table.is_labelled))
    labelled_time = start + labelled.column
    doubts = np.column_stack([doubt(labelled.lead), chance_of_error(labelled.lead)])
    stored = table.at(np.flatnonzero(table.is_clean))
    stored_time = start + stored.column
    waves = _cut_out(stored, site_table([track.sites for track in tracks])[stored.owner], batches, residual, space)

    def slices(part: _Table) -> list[slice]:
        edges = np.searchsorted(part.owner, np.arange(len(tracks) + 1)).tolist()
        return list(map(slice, edges, edges[1:]))

    dealt = []
    for track, in_all, in_labelled, in_stored in zip(
        tracks, slices(table), slices(labelled), slices(stored), strict=True
    ):
        if in_all.stop > in_all.start:
            sites = track.sites
            snippets = Snippets(sites, waves[in_stored, : len(sites)], stored_time[in_stored], stored.misfit[in_stored])
            spikes = TrackSpikes(labelled_time[in_labelled], doubts[in_labelled], forms[in_all], snippets)
            dealt.append((track, spikes))
    return dealt
