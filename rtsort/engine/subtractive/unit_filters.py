"""Every unit's FIR filter, on every sample.

A whitened template is close to the sum of RANK products of a profile over the sites and a time course, so its filter
is RANK spatial sums and RANK short filters. Sixteen neighbouring units form a group, one in each lane.

Each new sample is added to all the outputs that it belongs to. An output whose spike has not fully arrived is then the
exact output of the filter cut off at the present, which is what a fit needs.
"""

from typing import NamedTuple

import numpy as np

from rtsort.core.arrays import Float32Array, FloatArray, Int32Array
from rtsort.core.model import Model, round_up
from rtsort.engine.filters.bank import TEMPLATE_PAD, Templates
from rtsort.engine.filters.fir import pack_lists
from rtsort.engine.filters.timing import RUN, Timing
from rtsort.engine.kernels.jit import inlined, step
from rtsort.engine.kernels.lanes import (
    WIDTH,
    Lanes,
    add_product,
    aligned_zeros,
    larger,
    load,
    load_one,
    smaller,
    store,
    zeros,
)

RANK = 2
"""The kernel below is written out for this many."""
SPARE_SHARE = 0.025
SPARE_ENERGY = 2.0
"""A filter leaves out the sites that together hold less than this share of its energy plus this much."""
ROUGH_SIZE_PRECISION = 0.15**-2
"""The filters' outputs only shortlist spikes, for which one prior on size serves all units."""
SMALLEST_SIZE = 0.4
"""No match under this share of its template counts as a spike."""
MOST_SHAPE_COST = 10.0
"""No size or width costs more than this in log probability: a neuron's own spikes have long tails too."""


class UnitFilters(NamedTuple):
    """Columns are lanes. `spatial` and `temporal` hold RANK sets of them side by side."""

    unit: Int32Array
    """(n_groups, WIDTH): the template in each lane, or -1."""
    start: Int32Array
    """Each group reads `site[start[group] : start[group + 1]]`, with the same rows of `spatial`."""
    site: Int32Array
    spatial: Float32Array
    temporal: Float32Array
    """Per group, RUN - 1 rows of zeros and then one row per tap."""
    energy: Float32Array
    """Per group, one row per position: of the part of the filter that has met signal."""
    cost: Float32Array
    """Per group, one row: minus the log prior of a spike."""


def _low_rank(templates: Templates, timing: Timing) -> tuple[Float32Array, Float32Array]:
    """Profiles (n_units, most sites, RANK) over each unit's own sites, and time courses (n_units, RANK, n_taps)."""
    n_sites = np.diff(templates.start)
    most_sites = max(RANK, n_sites.max(initial=0))
    is_site = np.arange(most_sites) < n_sites[:, None]
    first = TEMPLATE_PAD + timing.template_before - timing.fit_before
    n_missing = max(0, -first)  # At the lowest rates a filter begins before the template does.
    taps = np.zeros((len(n_sites), most_sites, timing.n_taps), np.float32)
    taps[is_site, n_missing:] = templates.white[0::2, first + n_missing : first + timing.n_taps]

    energy = np.einsum("ust,ust->us", taps, taps)
    from_here_on = np.cumsum(energy[:, ::-1], axis=1)[:, ::-1]
    is_needed = from_here_on > SPARE_SHARE * from_here_on[:, :1] + SPARE_ENERGY
    is_needed[:, 0] = True
    n_needed = max(RANK, int(is_needed.sum(axis=1).max(initial=0)))
    taps = (taps * is_needed[:, :, None])[:, :n_needed]

    _, axes = np.linalg.eigh(taps @ taps.swapaxes(1, 2))
    profiles = axes[:, :, -RANK:] * is_needed[:, :n_needed, None]
    courses = profiles.swapaxes(1, 2) @ taps
    return profiles, courses


def build_unit_filters(model: Model, templates: Templates, timing: Timing, cost: FloatArray) -> UnitFilters:
    """`cost` is (n_units,): minus the log prior of a spike."""
    profiles, courses = _low_rank(templates, timing)
    probe = model.probe
    main_site = templates.site[templates.start[:-1]]
    x_um, y_um = probe.positions_um[main_site].T
    order = np.lexsort((x_um, y_um, probe.shanks[main_site]))
    n_groups = round_up(len(order), WIDTH) // WIDTH
    unit = np.full((n_groups, WIDTH), -1, np.int32)
    unit.flat[: len(order)] = order

    weights = np.zeros((n_groups, probe.n_channels, RANK, WIDTH), np.float32)
    slot, row = np.nonzero(profiles[order].any(axis=2))
    channel = templates.site[templates.start[order[slot]] + row]
    weights[slot // WIDTH, channel, :, slot % WIDTH] = profiles[order[slot], row]
    is_read = np.asarray(weights.any(axis=(2, 3)))
    start, site = pack_lists([np.flatnonzero(read) for read in is_read])
    spatial = aligned_zeros(len(site), RANK * WIDTH)
    spatial[:] = weights[is_read].reshape(spatial.shape)

    n_rows = RUN - 1 + timing.n_taps
    by_slot = np.zeros((n_groups * WIDTH, RANK, n_rows), np.float32)
    by_slot[: len(order), :, RUN - 1 :] = courses[order]
    by_tap = by_slot.reshape(n_groups, WIDTH, RANK, n_rows).transpose(0, 3, 2, 1)
    temporal = aligned_zeros(n_groups * n_rows, RANK * WIDTH)
    temporal[:] = by_tap.reshape(temporal.shape)

    energy_so_far = np.cumsum((by_tap**2).sum(axis=2), axis=1)
    energy_by_position = energy_so_far[:, ::-1]  # Each later position has met one tap fewer.
    energy = aligned_zeros(n_groups * timing.n_positions, WIDTH)
    energy[:] = energy_by_position[:, : timing.n_positions].reshape(energy.shape)

    lane_cost = aligned_zeros(n_groups, WIDTH)
    lane_cost[:] = np.append(cost, np.inf)[unit]  # An empty lane never fires.
    return UnitFilters(unit, start, site, spatial, temporal, energy, lane_cost)


def new_filter_outputs(n_groups: int, timing: Timing) -> Float32Array:
    """Per group, `n_taps + RUN` rows of WIDTH. They reach as far ahead as a tap does, and the last RUN stay zero."""
    return aligned_zeros(n_groups * (timing.n_taps + RUN), WIDTH)


@inlined
def _weigh(sums: tuple[Lanes, ...], weights: tuple[Lanes, ...], sample: Lanes) -> tuple[Lanes, ...]:
    return add_product(sums[0], weights[0], sample), add_product(sums[1], weights[1], sample)


@inlined
def _ranks(matrix: Float32Array, row: int) -> tuple[Lanes, ...]:
    return load(matrix, row, 0), load(matrix, row, WIDTH)


@inlined
def _add_tap(output: Lanes, taps: tuple[Lanes, ...], sums: tuple[Lanes, ...]) -> Lanes:
    return add_product(add_product(output, taps[0], sums[0]), taps[1], sums[1])


@inlined
def add_samples(
    filters: UnitFilters,
    n_taps: int,
    group: int,
    signal: Float32Array,
    column: int,
    outputs: Float32Array,
    n_met: int,
    hop: int,
) -> int:
    """Add the RUN samples of `signal` that end at `column` to a group's rows of `outputs`. Returns the operations.

    With them the filter at position 0 has met `n_met` samples. If `hop` is not 0, only that many of the samples are
    new, and the outputs first move that many positions toward the past.
    """
    spatial = filters.spatial
    temporal = filters.temporal
    sites = filters.site
    nothing = zeros(), zeros()
    first = second = third = fourth = nothing
    for k in range(filters.start[group], filters.start[group + 1]):
        weights = _ranks(spatial, k)
        site = sites[k]
        first = _weigh(first, weights, load_one(signal, site, column - 3))
        second = _weigh(second, weights, load_one(signal, site, column - 2))
        third = _weigh(third, weights, load_one(signal, site, column - 1))
        fourth = _weigh(fourth, weights, load_one(signal, site, column))
    if 0 < hop < RUN:
        first = nothing
        second = second if hop == 3 else nothing
        third = third if hop >= 2 else nothing

    tap = group * (RUN - 1 + n_taps) + RUN - 2 + n_met
    row = group * (n_taps + RUN)
    taps_4 = _ranks(temporal, tap)
    taps_3 = _ranks(temporal, tap - 1)
    taps_2 = _ranks(temporal, tap - 2)
    for position in range(n_met):
        taps_1 = _ranks(temporal, tap - 3 - position)
        so_far = load(outputs, row + position + hop, 0)
        early = _add_tap(_add_tap(so_far, taps_1, first), taps_2, second)
        late = _add_tap(_add_tap(zeros(), taps_3, third), taps_4, fourth)
        store(outputs, row + position, 0, early + late)
        taps_4, taps_3, taps_2 = taps_3, taps_2, taps_1
    return RUN * RANK * (filters.start[group + 1] - filters.start[group] + n_met)


@step
def filter_afresh(
    filters: UnitFilters, n_taps: int, group: int, signal: Float32Array, column: int, outputs: Float32Array
) -> int:
    """Write a group's rows of `outputs`, for a `signal` that ends at `column`. Returns the operations."""
    for position in range(n_taps):
        store(outputs, group * (n_taps + RUN) + position, 0, zeros())
    n_operations = 0
    for n_met in range(RUN, n_taps + 1, RUN):
        n_operations += add_samples(filters, n_taps, group, signal, column - n_taps + n_met, outputs, n_met, 0)
    return n_operations


@inlined
def rough_gain(output: Lanes, energy: Lanes) -> Lanes:
    """The log-likelihood ratio of a spike that gives this filter output, at its most probable size."""
    size = larger((output + ROUGH_SIZE_PRECISION) / (energy + ROUGH_SIZE_PRECISION), SMALLEST_SIZE)
    size_cost = smaller((size - 1) * (size - 1) * (ROUGH_SIZE_PRECISION / 2), MOST_SHAPE_COST)
    return size * (output - 0.5 * size * energy) - size_cost
