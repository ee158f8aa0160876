"""Spikes that a fit is considering, and the exact probability of any set of them.

A spike is its unit's template times a size, plus the template's slope for an error in time, plus its change with
width. These three coefficients have Gaussian priors, so they can be integrated out of the likelihood of the whole set
at once. A set is an integer whose bit `i` stands for candidate `i`.
"""

from typing import NamedTuple

import numpy as np

from rtsort.core.arrays import Float32Array, Float64Array, Int64Array, RecordArray
from rtsort.engine.filters.bank import TEMPLATE_PAD, Templates
from rtsort.engine.filters.fir import SHIFT_PAD, SHIFT_PHASES, SHIFT_TAPS
from rtsort.engine.filters.timing import Timing
from rtsort.engine.kernels.jit import inlined, keep_small, step
from rtsort.engine.kernels.lanes import (
    WIDTH,
    add_product,
    aligned_zeros,
    load,
    load_one,
    lowest_bit,
    store,
    total,
    zeros,
)
from rtsort.engine.subtractive.triples import (
    dot,
    inverse_cholesky,
    minus,
    minus_block,
    read_block,
    read_triple,
    times,
    times_transposed,
    transposed,
    write_block,
    write_triple,
)
from rtsort.engine.subtractive.unit_filters import MOST_SHAPE_COST, SMALLEST_SIZE

MOST_CANDIDATES = 32
MOST_SPIKES = 6
MOST_SETS = 256
MOST_FIT_SITES = 20
"""Kernels cannot allocate, so a fit has fixed room: for candidates, spikes in a set, sets, and sites of a spike."""
SIZE, ADVANCE, WIDENING = range(3)
"""A spike's coefficients. ADVANCE is in samples, toward the past."""
N_TERMS = 3
_FORWARD, _BACKWARD = range(MOST_SPIKES * N_TERMS, MOST_SPIKES * N_TERMS + 2)
"""Rows of `Candidates.factor`."""
LARGEST_SIZE = 2.3
MOST_WIDENING = 0.45
"""A set is ruled out if one of its spikes would have to be larger than this, or differ more in width."""
TEMPLATE_ERROR = 0.008
"""What a fitted spike leaves behind, as a share of its power. A spike on top of it must stand out from that too."""
ENTANGLED_COSINE = 0.2
"""Two candidates whose waveforms have a larger cosine can each take over part of the other."""
LEAST_ENERGY = 1e-6
"""Keeps a waveform that lies outside the window from causing a division by zero."""
_OPERATIONS_PER_PAIR = 300
_OPERATIONS_PER_SOLVE = 100
_OPERATIONS_PER_ENTRY = 8
"""What the scalar work is charged to the allowance: per pair, per set, and per entry of a set's matrix."""

CANDIDATE = np.dtype(
    [
        ("unit", np.int64),
        ("position", np.float64),  # See `Timing`. It has a fraction.
        ("n_sites", np.int64),
        ("cost", np.float64),  # Minus its log prior, times the noise variance under it.
        ("noise", np.float64),  # That variance,
        ("shadow", np.float64),  # and the part of it that a huge peak nearby leaves.
        ("template_error", np.float64),
        ("paired", np.int64),  # The set of candidates whose products with this one are known.
        ("entangled", np.int64),  # Those of them that could take over part of its waveform.
        ("too_close", np.int64),  # Those of the same unit that are within its refractory period.
        ("mean", np.float64, N_TERMS),
        ("precision", np.float64, N_TERMS),
        ("match", np.float64, N_TERMS),  # Each term's product with the signal.
        ("fitted", np.float64, N_TERMS),  # The coefficients in the set that was solved last,
        ("shape_cost", np.float64),  # and minus the log prior of that size and width.
    ]
)


class Candidates(NamedTuple):
    spikes: RecordArray
    """(MOST_CANDIDATES,) of CANDIDATE."""
    terms: Float32Array
    """Per candidate and site of its unit, a row of N_TERMS whitened waveforms of `n_seen` samples."""
    sites: Int64Array
    """(MOST_CANDIDATES, MOST_FIT_SITES)."""
    products: Float64Array
    """The dot products between all terms of all candidates. Only the lower triangle is kept."""
    overlap_cost: Float64Array
    """(MOST_CANDIDATES, MOST_CANDIDATES): what the smaller of two spikes costs more for lying on the larger."""
    factor: Float64Array
    """The Cholesky factor of the set that was solved last, with a block for each pair of members. Those on the
    diagonal are inverted. Two more rows hold the right-hand side after forward and after backward substitution."""
    in_factor: Int64Array
    """(MOST_SPIKES + 1,): the members of that set, and then -1."""
    score_so_far: Float64Array
    """(MOST_SPIKES + 1, 2): the log posterior of its first so many members, apart from the ratio of the determinants
    of their prior and posterior precisions. And the root of that ratio."""


def new_candidates(timing: Timing) -> Candidates:
    n_terms = MOST_CANDIDATES * N_TERMS
    n_solved = MOST_SPIKES * N_TERMS
    return Candidates(
        spikes=np.zeros(MOST_CANDIDATES, CANDIDATE),
        terms=aligned_zeros(MOST_CANDIDATES * MOST_FIT_SITES, N_TERMS * timing.n_seen),
        sites=np.zeros((MOST_CANDIDATES, MOST_FIT_SITES), np.int64),
        products=np.zeros((n_terms, n_terms)),
        overlap_cost=np.zeros((MOST_CANDIDATES, MOST_CANDIDATES)),
        factor=np.zeros((n_solved + 2, n_solved)),
        in_factor=np.full(MOST_SPIKES + 1, -1),
        score_so_far=np.tile([0.0, 1.0], (MOST_SPIKES + 1, 1)),
    )


@step
def lay_out_terms(candidates: Candidates, templates: Templates, timing: Timing, i: int, window: Float32Array) -> int:
    """Write candidate `i`'s `terms` and `sites`, its own `products`, and its `match`. Returns the operations.

    `window` is (n_channels, n_seen): the whitened signal that is to be explained.
    """
    spike = candidates.spikes[i]
    n_seen = timing.n_seen
    white = templates.white
    first_column = timing.template_before + timing.n_taps - timing.fit_before - n_seen - spike.position
    steps = int(np.floor((TEMPLATE_PAD + first_column) * SHIFT_PHASES + 0.5))
    column = steps // SHIFT_PHASES
    phase = steps % SHIFT_PHASES
    later_share = np.float32(phase / SHIFT_PHASES)
    size_match = advance_match = widening_match = zeros()
    size_size = size_advance = size_widening = advance_advance = advance_widening = widening_widening = zeros()
    for s in range(spike.n_sites):
        template_site = templates.start[spike.unit] + s
        row = i * MOST_FIT_SITES + s
        site = templates.site[template_site]
        candidates.sites[i, s] = site
        for t in range(0, n_seen, WIDTH):
            size = advance = widening = zeros()
            if column + t >= SHIFT_PAD:
                for tap in range(SHIFT_TAPS):
                    values = load(white, 2 * template_site, column + t + tap - (SHIFT_PAD - 1))
                    size = add_product(size, values, load_one(templates.shifts, phase, tap))
                    advance = add_product(advance, values, load_one(templates.slopes, phase, tap))
                earlier = load(white, 2 * template_site + 1, column + t)
                later = load(white, 2 * template_site + 1, column + t + 1)
                widening = earlier + later_share * (later - earlier)
            store(candidates.terms, row, t, size)
            store(candidates.terms, row, n_seen + t, advance)
            store(candidates.terms, row, 2 * n_seen + t, widening)
            signal = load(window, site, t)
            size_match = add_product(size_match, size, signal)
            advance_match = add_product(advance_match, advance, signal)
            widening_match = add_product(widening_match, widening, signal)
            size_size = add_product(size_size, size, size)
            size_advance = add_product(size_advance, size, advance)
            size_widening = add_product(size_widening, size, widening)
            advance_advance = add_product(advance_advance, advance, advance)
            advance_widening = add_product(advance_widening, advance, widening)
            widening_widening = add_product(widening_widening, widening, widening)

    spike.match[SIZE] = total(size_match)
    spike.match[ADVANCE] = total(advance_match)
    spike.match[WIDENING] = total(widening_match)
    products = candidates.products
    own = N_TERMS * i
    products[own + SIZE, own + SIZE] = total(size_size)
    products[own + ADVANCE, own + SIZE] = total(size_advance)
    products[own + ADVANCE, own + ADVANCE] = total(advance_advance)
    products[own + WIDENING, own + SIZE] = total(size_widening)
    products[own + WIDENING, own + ADVANCE] = total(advance_widening)
    products[own + WIDENING, own + WIDENING] = total(widening_widening)
    if i == 0:  # A new fit has begun.
        candidates.in_factor[0] = -1
    spike.paired = 1 << i
    spike.entangled = 0
    return N_TERMS * n_seen * spike.n_sites


@inlined
def energy_of(candidates: Candidates, i: int) -> float:
    """The energy of candidate `i`'s template within the window, in noise variances."""
    return max(candidates.products[N_TERMS * i, N_TERMS * i], LEAST_ENERGY)


@inlined
def power_under(candidates: Candidates, n_seen: int, i: int, signal: Float32Array, column: int) -> float:
    """The mean power of `signal[:, column:]` under candidate `i`, weighted by the power of its template."""
    power = zeros()
    for s in range(candidates.spikes[i].n_sites):
        for t in range(0, n_seen, WIDTH):
            template = load(candidates.terms, i * MOST_FIT_SITES + s, t)
            weighted = template * load(signal, candidates.sites[i, s], column + t)
            power = add_product(power, weighted, weighted)
    return total(power) / energy_of(candidates, i)


@step
def multiply_pair(candidates: Candidates, i: int, j: int) -> int:
    """Write two candidates' `products`, `overlap_cost`, and whether they are `entangled`. Returns the operations."""
    keep_small()
    i, j = max(i, j), min(i, j)
    terms = candidates.terms
    one = candidates.spikes[i]
    other = candidates.spikes[j]
    n_seen = terms.shape[1] // N_TERMS
    n_shared_sites = 0
    size_size = size_advance = size_widening = advance_size = advance_advance = advance_widening = zeros()
    widening_size = widening_advance = widening_widening = power = zeros()
    for s in range(one.n_sites):
        for other_s in range(other.n_sites):
            if candidates.sites[j, other_s] != candidates.sites[i, s]:
                continue
            row = i * MOST_FIT_SITES + s
            other_row = j * MOST_FIT_SITES + other_s
            for t in range(0, n_seen, WIDTH):
                size = load(terms, row, t)
                other_size = load(terms, other_row, t)
                advance = load(terms, row, n_seen + t)
                other_advance = load(terms, other_row, n_seen + t)
                widening = load(terms, row, 2 * n_seen + t)
                other_widening = load(terms, other_row, 2 * n_seen + t)
                both = size * other_size
                size_size = size_size + both
                power = add_product(power, both, both)
                size_advance = add_product(size_advance, size, other_advance)
                size_widening = add_product(size_widening, size, other_widening)
                advance_size = add_product(advance_size, advance, other_size)
                advance_advance = add_product(advance_advance, advance, other_advance)
                advance_widening = add_product(advance_widening, advance, other_widening)
                widening_size = add_product(widening_size, widening, other_size)
                widening_advance = add_product(widening_advance, widening, other_advance)
                widening_widening = add_product(widening_widening, widening, other_widening)
            n_shared_sites += 1
            break

    products = candidates.products
    row = N_TERMS * i
    column = N_TERMS * j
    products[row + SIZE, column + SIZE] = total(size_size)
    products[row + SIZE, column + ADVANCE] = total(size_advance)
    products[row + SIZE, column + WIDENING] = total(size_widening)
    products[row + ADVANCE, column + SIZE] = total(advance_size)
    products[row + ADVANCE, column + ADVANCE] = total(advance_advance)
    products[row + ADVANCE, column + WIDENING] = total(advance_widening)
    products[row + WIDENING, column + SIZE] = total(widening_size)
    products[row + WIDENING, column + ADVANCE] = total(widening_advance)
    products[row + WIDENING, column + WIDENING] = total(widening_widening)

    energy = energy_of(candidates, i)
    other_energy = energy_of(candidates, j)
    weaker, stronger = (one, other) if energy < other_energy else (other, one)
    extra_noise = stronger.template_error * total(power) / min(energy, other_energy)
    candidates.overlap_cost[i, j] = extra_noise * weaker.cost / weaker.noise
    one.paired |= 1 << j
    other.paired |= 1 << i

    slope_energy = max(products[row + ADVANCE, row + ADVANCE], LEAST_ENERGY)
    along_template = products[row, column] ** 2 / energy
    along_slope = products[row + ADVANCE, column] ** 2 / slope_energy
    if along_template + along_slope > ENTANGLED_COSINE**2 * other_energy:
        one.entangled |= 1 << j
        other.entangled |= 1 << i
    return n_shared_sites * n_seen + _OPERATIONS_PER_PAIR


@inlined
def _add_to_factor(candidates: Candidates, place: int, i: int) -> int:
    """Make candidate `i` the last member of the factor, after `place` others. Returns the operations."""
    spike = candidates.spikes[i]
    factor = candidates.factor
    row = N_TERMS * place
    mean = (spike.mean[SIZE], spike.mean[ADVANCE], spike.mean[WIDENING])
    precision = (spike.precision[SIZE], spike.precision[ADVANCE], spike.precision[WIDENING])
    pull = (precision[0] * mean[0], precision[1] * mean[1], precision[2] * mean[2])
    right_side = (spike.match[0] + pull[0], spike.match[1] + pull[1], spike.match[2] + pull[2])
    own = read_block(candidates.products, N_TERMS * i, N_TERMS * i)
    score = candidates.score_so_far[place, 0] - spike.cost - 0.5 * dot(pull, mean)

    # Take out what the earlier members already account for.
    n_operations = 0
    for earlier in range(place):
        j = candidates.in_factor[earlier]
        if not spike.paired >> j & 1:
            n_operations += multiply_pair(candidates, i, j)
        score -= candidates.overlap_cost[i, j]
        column = N_TERMS * earlier
        shared = read_block(candidates.products, N_TERMS * i, N_TERMS * j)
        for k in range(0, column, N_TERMS):
            shared = minus_block(shared, times_transposed(read_block(factor, row, k), read_block(factor, column, k)))
        shared = times_transposed(shared, read_block(factor, column, column))
        write_block(factor, row, column, shared)
        own = minus_block(own, times_transposed(shared, shared))
        right_side = minus(right_side, times(shared, read_triple(factor, _FORWARD, column)))

    inverse = inverse_cholesky(own, precision)
    solved = times(inverse, right_side)
    write_block(factor, row, row, inverse)
    write_triple(factor, _FORWARD, row, solved)
    root_of_ratio = inverse[0][0] * inverse[1][1] * inverse[2][2] * np.sqrt(precision[0] * precision[1] * precision[2])
    candidates.score_so_far[place + 1, 0] = score + 0.5 * dot(solved, solved)
    candidates.score_so_far[place + 1, 1] = candidates.score_so_far[place, 1] * root_of_ratio
    candidates.in_factor[place] = i
    candidates.in_factor[place + 1] = -1
    return n_operations


@step
def solve(candidates: Candidates, members: int) -> tuple[float, int]:
    """The log posterior of a set over that of no spike at all, and the operations.

    Writes each member's `fitted` and `shape_cost`, and multiplies the pairs that have not been.
    """
    keep_small()
    factor = candidates.factor

    # Factor the posterior precision. The first members are mostly those of the last set, and their rows are kept.
    n_members = 0
    n_operations = 0
    unlisted = members
    while unlisted:
        i = lowest_bit(unlisted)
        unlisted &= unlisted - 1
        if n_members == MOST_SPIKES or candidates.spikes[i].too_close & members:
            return -np.inf, n_operations
        if candidates.in_factor[n_members] != i:
            n_operations += _add_to_factor(candidates, n_members, i)
        n_members += 1
    score = candidates.score_so_far[n_members, 0] + np.log(candidates.score_so_far[n_members, 1])

    # Substitute backward, for the most probable coefficients.
    n_rows = N_TERMS * n_members
    for row in range(n_rows - N_TERMS, -1, -N_TERMS):
        solved = read_triple(factor, _FORWARD, row)
        for later in range(row + N_TERMS, n_rows, N_TERMS):
            shared = transposed(read_block(factor, later, row))
            solved = minus(solved, times(shared, read_triple(factor, _BACKWARD, later)))
        size, advance, widening = times(transposed(read_block(factor, row, row)), solved)
        write_triple(factor, _BACKWARD, row, (size, advance, widening))

        spike = candidates.spikes[candidates.in_factor[row // N_TERMS]]
        spike.fitted[SIZE], spike.fitted[ADVANCE], spike.fitted[WIDENING] = size, advance, widening
        size_cost = 0.5 * spike.precision[SIZE] * (size - spike.mean[SIZE]) ** 2
        spike.shape_cost = size_cost + 0.5 * spike.precision[WIDENING] * (widening - spike.mean[WIDENING]) ** 2
        score += max(0.0, spike.shape_cost - MOST_SHAPE_COST)
        if not (SMALLEST_SIZE < size < LARGEST_SIZE and abs(widening) < MOST_WIDENING):
            score = -np.inf
    return score, n_operations + _OPERATIONS_PER_SOLVE + _OPERATIONS_PER_ENTRY * n_rows * n_rows


@inlined
def subtract_candidate(candidates: Candidates, n_seen: int, i: int, remainder: Float32Array) -> int:
    """Subtract candidate `i`, as last fitted, from `remainder` (n_channels, n_seen). Returns the operations."""
    spike = candidates.spikes[i]
    terms = candidates.terms
    size = spike.fitted[SIZE]
    advance = spike.fitted[ADVANCE]
    widening = spike.fitted[WIDENING]
    for s in range(spike.n_sites):
        row = i * MOST_FIT_SITES + s
        site = candidates.sites[i, s]
        for t in range(0, n_seen, WIDTH):
            change = advance * load(terms, row, n_seen + t) + widening * load(terms, row, 2 * n_seen + t)
            store(remainder, site, t, load(remainder, site, t) - size * load(terms, row, t) - change)
    return n_seen * spike.n_sites // 2
