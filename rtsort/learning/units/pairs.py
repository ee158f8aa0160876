"""Compares two units: how alike their templates are, and whether they are one neuron."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rtsort.core.arrays import BoolArray, Float32Array, FloatArray, IntArray
from rtsort.core.model import round_up
from rtsort.engine.kernels.jit import kernel
from rtsort.engine.kernels.lanes import WIDTH, load, store, zeros
from rtsort.learning.clustering import density, one_or_two
from rtsort.learning.spikes import trains
from rtsort.learning.spikes.features import Features, extract_features
from rtsort.learning.spikes.snippets import on_sites
from rtsort.learning.spikes.space import Space
from rtsort.learning.units.track import Track, n_stored_spikes

MOST_LAG_MS = 1.0
"""Two templates of one neuron can be centred on different phases of its spike."""
COMPARED_MS = 2.25
"""From the start of a template. The rest holds little energy once it is whitened."""
ALIKE_COSINE = 0.75
"""Templates whose cosine is lower are not worth a closer look."""
MOST_ENERGY_RATIO = 5.0
"""Not even a burst shrinks a spike more."""
FEWEST_COMPARED_SPIKES = 30
"""Of each unit, if it has as many, even where they are not from the same time."""


class Lookalike(NamedTuple):
    """A unit whose whitened template resembles another's when it is read `lag` samples late."""

    track: Track
    cosine: float
    lag: float


def neighbours(track: Track, others: Sequence[Track], least_overlap: float) -> list[Track]:
    """The units whose footprints have this cosine with that of `track`. Their waveforms can only have less."""
    site_bits = track.white.site_bits
    sharing = [other for other in others if other.white.site_bits & site_bits and other is not track]
    if not sharing:
        return []
    overlap = (
        np.concatenate([other.white.footprint for other in sharing]).reshape(len(sharing), -1) @ track.white.footprint
    )
    return [sharing[k] for k in np.flatnonzero(overlap > least_overlap).tolist()]


def compared_waves(track: Track, others: list[Track], space: Space) -> tuple[Float32Array, Float32Array]:
    """Whitened templates on the core sites of `track`: its own (n_sites, n_samples), and the others' stacked."""
    core = space.core(track.sites)
    end = space.samples(COMPARED_MS)
    theirs = np.array([on_sites(other.white.waves[:, :end], other.sites, core) for other in others])
    return track.white.waves[: len(core), :end], theirs


@kernel
def _correlate(waves: Float32Array, padded_target: Float32Array, n_lags: int, out: Float32Array) -> None:
    """Write to `out` the result of `cross_correlations`, with the lags in falling order."""
    for i in range(len(waves)):
        for first_lag in range(0, n_lags, 2 * WIDTH):
            low = high = zeros()
            for s in range(waves.shape[1]):
                for t in range(waves.shape[2]):
                    low = low + waves[i, s, t] * load(padded_target, s, t + first_lag)
                    high = high + waves[i, s, t] * load(padded_target, s, t + first_lag + WIDTH)
            store(out, i, first_lag, low)
            store(out, i, first_lag + WIDTH, high)


def cross_correlations(waves: Float32Array, target: Float32Array, most_lag: int) -> FloatArray:
    """`[i, most_lag + lag]`: the product of `target` (n_sites, n_samples) with `waves[i]` read `lag` samples late."""
    n_lags = 2 * most_lag + 1
    n_sites, n_samples = target.shape
    out = np.empty((len(waves), round_up(n_lags, 2 * WIDTH)), np.float32)
    padded_target = np.zeros((n_sites, max(n_samples, waves.shape[2]) + out.shape[1]), np.float32)
    padded_target[:, most_lag : most_lag + n_samples] = target
    _correlate(np.ascontiguousarray(waves, np.float32), padded_target, n_lags, out)
    return out[:, n_lags - 1 :: -1]


def _interpolated_maximum(curve: FloatArray) -> tuple[float, float]:
    """The height and the fractional index of a curve's maximum."""
    top = int(curve[1:-1].argmax()) + 1
    left, middle, right = curve[top - 1 : top + 2].tolist()
    offset = 0.0
    if 2 * middle > left + right:
        offset = min(max(0.5 * (right - left) / (2 * middle - left - right), -1), 1)
    return float(middle + 0.25 * (right - left) * offset), top + offset


def lookalikes(
    track: Track, others: Sequence[Track], space: Space, least_cosine: float = ALIKE_COSINE
) -> list[Lookalike]:
    """The units that resemble `track`, the closest first."""
    near = neighbours(track, others, least_cosine)
    if not near:
        return []
    most_lag = space.samples(MOST_LAG_MS)
    ours, theirs = compared_waves(track, near, space)
    our_norm = np.linalg.norm(track.white.waves[: len(ours)])
    found = []
    for other, curve in zip(near, cross_correlations(theirs, ours, most_lag), strict=True):
        product, index = _interpolated_maximum(curve)
        cosine = product / max(float(np.linalg.norm(other.white.waves) * our_norm), 1e-20)
        if cosine > least_cosine:
            found.append(Lookalike(other, cosine, index - most_lag))
    return sorted(found, key=lambda lookalike: -lookalike.cosine)


def _inliers(spikes: Features, is_member: BoolArray) -> IntArray:
    """Indices into `spikes`. The stand-ins for a loaded template are copies of each other, and count all the same."""
    stand_ins = np.flatnonzero(is_member & (spikes.time < 0))
    real = np.flatnonzero(is_member & (spikes.time >= 0))
    return np.append(
        stand_ins, real[density.inliers(spikes.points[real], spikes.noise_variance)] if len(real) else real
    )


def evidence_for_two(track: Track, lookalike: Lookalike, space: Space) -> float:
    """The log-likelihood ratio that two units are two neurons. Spikes that both have count as `track`'s."""
    other, _, lag = lookalike
    if not 1 / MOST_ENERGY_RATIO < track.white.energy / other.white.energy < MOST_ENERGY_RATIO:
        return np.inf
    ours = track.snippets
    theirs = other.snippets[~trains.coincide(other.snippets.time + lag, track.train, space.rate_hz)]
    if len(theirs) < density.SMALLEST_CLUSTER:
        return -np.inf

    # Units drift, so they are compared over the same time, as far as that leaves enough spikes.
    n_ours = np.count_nonzero(ours.time >= theirs.time.min())
    n_theirs = np.count_nonzero(theirs.time >= ours.time.min())
    n_ours, n_theirs = np.clip([n_ours, n_theirs], FEWEST_COMPARED_SPIKES, n_stored_spikes(space) // 2).tolist()
    ours = ours.latest(n_ours)
    theirs = theirs.latest(n_theirs).on(track.sites).shifted(lag, space.basis)

    their_train = other.train + lag
    their_train = their_train[~trains.coincide(their_train, track.train, space.rate_hz)]
    joint_train = np.sort(np.concatenate([track.train, their_train]))
    spikes = extract_features(ours + theirs, joint_train, space)
    is_ours = np.arange(len(spikes.time)) < len(ours)
    kept = np.concatenate([_inliers(spikes, is_ours), _inliers(spikes, ~is_ours)])
    spikes = spikes.at(kept)
    is_theirs = kept >= len(ours)
    if one_or_two.are_halves_of_one(spikes, is_theirs, is_fresh=spikes.time > max(track.born, other.born)):
        from_shapes = -one_or_two.ONE_NEURON
    else:
        from_shapes, _ = one_or_two.shape_evidence(spikes, is_theirs)
    return from_shapes + one_or_two.timing_evidence(track.train, their_train, space.rate_hz)
