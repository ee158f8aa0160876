"""Pairs the units that a model claims with the neurons that fire now, one to one, and says how sure each pair is.

A likeness alone says little, since neighbours can be very alike. How alike two different neurons are can be read off
the claims themselves, and how much one neuron has changed off the pairs that choose each other. The two turn a
likeness into a probability. UnitMatch (van Beest et al. 2024) does so offline.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rtsort.core.arrays import Float32Array, Float64Array, Int32Array
from rtsort.learning.spikes import point_source
from rtsort.learning.spikes.snippets import on_sites
from rtsort.learning.spikes.space import Space
from rtsort.learning.units.pairs import MOST_LAG_MS, cross_correlations
from rtsort.learning.units.track import Track

OWN_SHIFTS_UM = np.array([-10.0, -5.0, 0.0, 5.0, 10.0])
"""A neuron may have moved this far beside the others."""
COMPARED_MS = (0.2, 2.9)
"""The part of a template that is compared, from its start. It is not whitened, which would magnify every move."""
JUDGED_SPIKES = 100
"""A neuron's waveform is the mean of this many of its latest spikes."""
SIZE_WEIGHT = 0.3
"""A distance is the share of the energy that differs in shape, plus this times the squared logarithm of the size."""
LEAST_DISTANCE = 0.004
MOST_DISTANCE = 1.0

SAME_DISTANCE = 0.04
SAME_SD = 0.8
OTHER_DISTANCE = 0.3
OTHER_SD = 0.8
"""What is expected beforehand of the distance to the same neuron, and to the likest other. Both are log-normal."""
PRIOR_PAIRS = 3
"""That counts as this many pairs."""
OWN_WEIGHT = 0.5
"""Of a claim's own distance from its likest other, beside the typical one."""
PRESENT_ODDS = 4.0
"""That a claim's neuron is among those that fire, beforehand."""


class Waveform(NamedTuple):
    """A unit's shape, in noise deviations."""

    sites: Int32Array
    waves: Float32Array
    """(n_variants, n_sites, n_samples)."""
    energy: Float64Array
    """(n_variants,), without the noise that `waves` has."""


def _scaled(waves: Float32Array, sites: Int32Array, space: Space) -> Float32Array:
    first, end = (space.samples(duration_ms) for duration_ms in COMPARED_MS)
    return waves[..., first:end] * space.inverse_sigma[sites, None]


def claimed_waveform(template: Float32Array, sites: Int32Array, can_move: bool, space: Space) -> Waveform:
    variants = point_source.moved(template, sites, OWN_SHIFTS_UM, space) if can_move else template[None]
    waves = _scaled(variants, sites, space)
    return Waveform(sites, waves, np.maximum(np.square(waves).sum(axis=(1, 2)), 1.0))


def observed_waveform(track: Track, space: Space) -> Waveform:
    """From its real spikes alone. The product of the means of two halves has none of their noise."""
    snippets = track.real_snippets.latest(JUDGED_SPIKES)
    halves = np.array([snippets.waves[first::2].mean(axis=0) for first in (0, 1)]) @ space.basis
    odd, even = _scaled(halves, track.sites, space)
    return Waveform(track.sites, (odd + even)[None] / 2, np.array([max(np.vdot(odd, even), 1.0)]))


def distance(claimed: Waveform, observed: Waveform, space: Space) -> float:
    """Of the closest variant of `claimed`. `observed` is taken in its middle one."""
    middle = len(observed.energy) // 2
    if observed.sites[0] not in space.core(claimed.sites):
        return MOST_DISTANCE
    size_term = SIZE_WEIGHT * (0.5 * np.log(observed.energy[middle] / claimed.energy)) ** 2
    if size_term.min() > MOST_DISTANCE:
        return MOST_DISTANCE
    target = on_sites(observed.waves[middle], observed.sites, claimed.sites)
    curves = cross_correlations(claimed.waves, target, space.samples(MOST_LAG_MS))
    top = curves[:, 1:-1].argmax(axis=1) + 1
    left, centre, right = (curves[np.arange(len(curves)), top + step] for step in (-1, 0, 1))
    curvature = np.maximum(2 * centre - left - right, np.abs(right - left)) + 1e-9
    product = centre + (right - left) ** 2 / (8 * curvature)
    shape_term = np.maximum(0, 1 - product.clip(0) ** 2 / (claimed.energy * observed.energy[middle]))
    return float(np.clip((shape_term + size_term).min(), LEAST_DISTANCE, MOST_DISTANCE))


def distances_among(claims: Sequence[Waveform], space: Space) -> Float64Array:
    """(n_claims,): from each to the likest other."""
    nearest = [
        min((distance(claim, other, space) for other in claims if other is not claim), default=MOST_DISTANCE)
        for claim in claims
    ]
    return np.array(nearest)


def _typical_log(distances: Float64Array, expected: float) -> float:
    return float(np.median(np.log([*distances, *[expected] * PRIOR_PAIRS])))


def pair_odds(distances: Float64Array, to_same: Float64Array, to_others: Float64Array) -> Float64Array:
    """That each neuron is each claim's, if there were no others, from their `distances` (n_claims, n_neurons).

    `to_same` are the distances of pairs that chose each other, and `to_others` (n_claims,) those from each claim to
    its likest other. A large neuron has fewer lookalikes than a small one, so a claim's own figure counts for it.
    """
    same = _typical_log(to_same, SAME_DISTANCE)
    typical_other = _typical_log(to_others, OTHER_DISTANCE)
    same = min(same, typical_other - SAME_SD)
    own_other = np.maximum(np.log(to_others), same + SAME_SD)[:, None]
    other = typical_other + OWN_WEIGHT * (own_other - typical_other)
    logs = np.maximum(np.log(distances), same - SAME_SD)  # Beyond that, closer is no likelier.
    log_ratio = 0.5 * ((logs - other) / OTHER_SD) ** 2 - 0.5 * ((logs - same) / SAME_SD) ** 2
    return np.asarray(PRESENT_ODDS * np.exp(log_ratio) * (distances < MOST_DISTANCE))


def probabilities(odds: Float64Array) -> Float64Array:
    """From `pair_odds`, now that each claim has one neuron at most, and each neuron one claim."""
    rivals = odds.sum(axis=0) + odds.sum(axis=1, keepdims=True) - 2 * odds
    return np.asarray(odds / (1 + odds + rivals))
