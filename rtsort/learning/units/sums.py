"""Tells templates that are the overlapping spikes of two other units."""

from collections.abc import Sequence

import numpy as np

from rtsort.core.arrays import Float32Array, FloatArray
from rtsort.learning.spikes.space import Space
from rtsort.learning.units import pairs
from rtsort.learning.units.track import Track

MOST_LAG_MS = pairs.MOST_LAG_MS + 0.5
"""Between a sum and each of its parts."""
PART_OVERLAP = 0.4
PART_ENERGY_RATIOS = (0.05, 1.5)
"""A unit is tried as a part if its footprint has this cosine with the sum's, and its energy is within these shares."""
MOST_EXPLAINED_ALONE = 0.9
"""A unit that alone explains more of the energy is the same neuron, perhaps moved, and no part."""
LEAST_EXPLAINED_IN_TURN = 0.45
"""Unless the units explain this share of the energy when tried one by one, no pair of them will explain it all."""
N_FIRST_PARTS = 2
FIRST_LAG_SAMPLES = 3
"""The first part is one of this many that explain most alone, within these samples of where it does so."""
PART_SIZES = (0.7, 1.3)
"""Each part has to be of about its usual size."""
MISFIT_SHARE = 0.012
CHANCE_MISFIT_SHARE = 0.1
"""The share of its energy that a sum may leave. More is allowed if its parts meet about that often by chance."""
MOST_NOISE_SHARE = 0.1
"""Up to this share more is allowed for the template's own noise."""
MEETING_MS = 1.5
CHANCE_SD = 3
"""Spikes meet within this time, and chance explains a number of meetings up to these deviations over the expected."""


def is_sum(track: Track, others: Sequence[Track], space: Space) -> bool:
    """Whether two other units, each at its usual size, add up to this one."""
    parts = [other for other in pairs.neighbours(track, others, PART_OVERLAP) if _could_be_part(other, track)]
    if len(parts) < 2:
        return False
    most_lag = space.samples(MOST_LAG_MS)
    target, waves = pairs.compared_waves(track, parts, space)
    energy = float(np.vdot(target, target))

    part_energies = np.einsum("nst,nst->n", waves, waves)
    explained = 2 * pairs.cross_correlations(waves, target, most_lag) - part_energies[:, None]
    explained[explained.max(axis=1) > MOST_EXPLAINED_ALONE * energy] = -energy
    at_best_lag = explained.max(axis=1)
    if np.maximum(at_best_lag, 0).sum() < LEAST_EXPLAINED_IN_TURN * energy:
        return False

    template_noise = 2 * sum(target.shape) / len(track.snippets)
    for first in np.argsort(-at_best_lag)[:N_FIRST_PARTS].tolist():
        explained_together, second, first_lag, second_lag = _best_pair(first, waves, explained, most_lag)
        if explained_together < (1 - 2 * CHANCE_MISFIT_SHARE) * energy:
            continue
        pair = np.array([_read_late(waves[first], first_lag), _read_late(waves[second], second_lag)])
        sizes, misfit = _fit_pair(pair, target)
        are_usual = all(PART_SIZES[0] < size < PART_SIZES[1] for size in sizes)
        is_chance = _meet_by_chance(parts[first], parts[second], track, space)
        misfit_share = CHANCE_MISFIT_SHARE if is_chance else MISFIT_SHARE
        if are_usual and misfit < misfit_share * energy + min(template_noise, MOST_NOISE_SHARE * energy):
            return True
    return False


def _could_be_part(part: Track, whole: Track) -> bool:
    if part.status.hidden and not whole.status.hidden:
        return False
    least_ratio, most_ratio = PART_ENERGY_RATIOS
    return least_ratio < part.white.energy / whole.white.energy < most_ratio


def _best_pair(first: int, waves: Float32Array, explained: FloatArray, most_lag: int) -> tuple[float, int, int, int]:
    """The energy that part `first` explains with its best partner, that partner, and the lag of each in samples.

    `waves` is (n_parts, n_sites, n_samples), and `explained[part, most_lag + lag]` is what each explains alone.
    """
    n_lags = 2 * most_lag + 1
    top = int(explained[first].argmax())
    first_columns = np.arange(max(0, top - FIRST_LAG_SAMPLES), min(n_lags, top + FIRST_LAG_SAMPLES + 1))
    relative_columns = np.arange(n_lags) - first_columns[:, None] + 2 * most_lag
    cross_terms = pairs.cross_correlations(waves, waves[first], 2 * most_lag)[:, relative_columns]
    together = explained[first, first_columns, None] + explained[:, None, :] - 2 * cross_terms
    together[first] = -np.inf
    second, i, j = np.unravel_index(together.argmax(), together.shape)
    return together[second, i, j], int(second), int(first_columns[i]) - most_lag, int(j) - most_lag


def _read_late(wave: Float32Array, lag: int) -> Float32Array:
    """Move what was at sample `t + lag` of (n_sites, n_samples) to sample `t`."""
    padded = np.pad(wave, ((0, 0), (abs(lag), abs(lag))))
    start = abs(lag) + lag
    return padded[:, start : start + wave.shape[1]]


def _fit_pair(pair: Float32Array, target: Float32Array) -> tuple[Float32Array, float]:
    """The sizes at which `pair` (2, n_sites, n_samples) adds up to `target` best, and the energy that is left."""
    slopes = np.gradient(pair, axis=2)  # These take up what whole samples leave of the two lags.
    design = np.concatenate([pair, slopes]).reshape(4, -1).T
    coefficients = np.linalg.lstsq(design, target.ravel(), rcond=None)[0]
    left = target.ravel() - design @ coefficients
    return coefficients[:2], left @ left


def _meet_by_chance(first: Track, second: Track, whole: Track, space: Space) -> bool:
    """Whether two independent units would overlap about as often as `whole` has fired."""
    if not len(whole.train):
        return False
    meetings_per_sample = _spikes_per_sample(first) * _spikes_per_sample(second) * space.samples(MEETING_MS)
    n_expected = meetings_per_sample * np.ptp(whole.train)
    return bool(len(whole.train) < n_expected + CHANCE_SD * n_expected**0.5)


def _spikes_per_sample(track: Track) -> float:
    if len(track.train) < 2:
        return 0.0
    return len(track.train) / (np.ptp(track.train) + 1)
