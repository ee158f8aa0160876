"""Turns snippets into points of a few dimensions, in which one neuron's spikes spread by about 1 in every direction."""

import functools
from typing import Any, NamedTuple

import numpy as np

from rtsort.core.arrays import Float32Array, Float64Array, FloatArray, IntArray
from rtsort.core.model import template_span
from rtsort.engine.conditioning import band
from rtsort.learning.spikes import trains
from rtsort.learning.spikes.axes import strongest_axes
from rtsort.learning.spikes.snippets import Snippets
from rtsort.learning.spikes.space import Space, snippet_basis
from rtsort.learning.spikes.sway import SWAY_SD_UM

TEMPORAL_RANK = 6
"""Principal components kept per site."""
FULL_SITES = 4
"""For each site that a spike has fewer than this, one more component is kept."""
PCA_SITES = 3
"""The components are those of this many sites, nearest to the spike's centre."""
SIZE_SD = 0.06
WIDENING_SD = 0.03
TIME_SD_SAMPLES = 1.0
"""Every neuron varies this much in size and width, whatever its fatigue, and its spikes are aligned no better."""
SHAPE_VARIANCE = 0.0018
"""Its variance in any other direction is that of the noise, or this share of its energy if that is more."""
N_AXES = 3
"""Differences between neurons are looked for along this many principal axes."""
SPIKES_PER_TREND = 40
MOST_TRENDS = 4
"""Drift is a polynomial in time, of a degree that grows with the number of spikes."""
N_FATIGUES = 2
"""The fatigue from the last spike, and from the one before it."""
N_STATES = N_FATIGUES + 1
"""The first covariates change from spike to spike: the fatigues, and the tissue's sway."""
CHANCE_SD = 3.0
MISFIT_SHARE = 0.008
"""A spike is its unit's if it leaves no more than noise does within these deviations, plus this share of its energy."""


class Features(NamedTuple):
    points: Float32Array
    """(n_spikes, n_dimensions)."""
    time: Float64Array
    """(n_spikes,) in samples."""
    covariates: Float64Array
    """(n_spikes, n_covariates): N_STATES states, and then smooth functions of time."""
    noise_variance: float
    """The part of the points' variance which is noise."""
    roughness: float = 1.0
    """How many times more than by chance they vary along their third principal axis, which no two neurons explain.
    Real spikes often lie on noise that the background between them lacks."""

    def at(self, which: IntArray) -> "Features":
        return self._replace(points=self.points[which], time=self.time[which], covariates=self.covariates[which])


def allowed_misfit(n_dimensions: Any, energy: Any) -> Any:
    """The energy that a spike may leave unexplained, in noise variances. Takes numbers or arrays."""
    return n_dimensions + CHANCE_SD * (2 * n_dimensions) ** 0.5 + MISFIT_SHARE * energy


def squared_norms(rows: FloatArray) -> FloatArray:
    """Of each row of a matrix."""
    return np.einsum("nd,nd->n", rows, rows)


def temporal_components(white: Float32Array) -> Float32Array:
    """(n_samples, rank): the principal components in time of whitened spikes (n_spikes, n_sites, n_samples)."""
    _, n_sites, n_samples = white.shape
    rank = TEMPORAL_RANK + max(0, FULL_SITES - n_sites)
    return strongest_axes(white[:, :PCA_SITES].reshape(-1, n_samples), rank)


def project(white: Float32Array, components: Float32Array) -> Float32Array:
    """From (n_spikes, n_sites, n_samples) to (n_spikes, n_sites * rank)."""
    rows = white.reshape(-1, white.shape[2])
    return (rows @ components).reshape(len(white), -1)


def extract_features(snippets: Snippets, train: Float64Array, space: Space) -> Features:
    """`train` has all the spikes that could have tired the neuron, if there is one."""
    n_spikes = len(snippets)
    waves = np.concatenate([snippets.waves, _usual_variations(snippets, space)])
    white = space.white_shapes(waves, snippets.sites)
    components = temporal_components(white[:n_spikes])
    points = project(white[:n_spikes], components)
    variations = (white[n_spikes:] @ components).reshape(-1, points.shape[1])

    energy = np.sort(squared_norms(points))[n_spikes // 2] - points.shape[1]
    variance = max(1.0, SHAPE_VARIANCE * float(energy))
    points = points @ _shrinking_matrix(variations, variance)
    return Features(points, snippets.time, _covariates(snippets.time, train, space), 1 / variance, _roughness(points))


def chance_variance(points: Float32Array) -> float:
    """Along the strongest principal axis of as many points of white noise (Marchenko and Pastur)."""
    n_points, n_dimensions = points.shape
    return float((1 + (n_dimensions / n_points) ** 0.5) ** 2)


def _roughness(points: Float32Array) -> float:
    centred = points - points.sum(axis=0) / len(points)
    along_last_axis = centred @ strongest_axes(centred, N_AXES)[:, -1]
    return max(1.0, float(along_last_axis @ along_last_axis) / len(points) / chance_variance(points))


def _usual_variations(snippets: Snippets, space: Space) -> Float32Array:
    """(3, n_sites, n_components): the change of the mean spike with one deviation of size, of width and of time."""
    mean = snippets.waves.sum(axis=0) / len(snippets)
    return mean @ _variation_matrices(space.band_hz, space.rate_hz)


@functools.cache
def _variation_matrices(band_hz: tuple[float, float], rate_hz: float) -> Float32Array:
    """(3, n_components, n_components), for `_usual_variations`."""
    basis = snippet_basis(rate_hz, band_hz[1])
    with_size = SIZE_SD * basis
    with_width = WIDENING_SD * basis @ band.widening_matrix(band_hz, rate_hz, *template_span(rate_hz))
    with_time = TIME_SD_SAMPLES * np.gradient(basis, axis=1)
    return np.array([with_size, with_width, with_time], np.float32) @ basis.T


def _shrinking_matrix(variations: Float32Array, variance: float) -> Float32Array:
    """Brings `variance` to 1 in every direction, and also what `variations` and the noise make, if that is more."""
    axis_variances, mixtures = np.linalg.eigh(variations @ variations.T)
    axis_variances = np.maximum(axis_variances, 1e-6)
    axes = mixtures.T @ variations / np.sqrt(axis_variances[:, None])
    kept_share = np.sqrt(variance / np.maximum(1 + axis_variances, variance))
    return (np.eye(axes.shape[1], dtype=np.float32) - (axes.T * (1 - kept_share)) @ axes) / variance**0.5


def _covariates(time: Float64Array, train: Float64Array, space: Space) -> Float64Array:
    fatigues = [trains.fatigue(time, train, space.rate_hz, n_back) for n_back in range(1, N_FATIGUES + 1)]
    sway = np.zeros(len(time))
    if space.sway.is_seen:
        sway = space.sway.around_um(time, space.rate_hz) / SWAY_SD_UM
    elapsed = 2 * (time - time.min()) / max(float(time.max() - time.min()), 1.0) - 1
    n_trends = min(1 + len(time) // SPIKES_PER_TREND, MOST_TRENDS)
    legendre = [np.ones(len(time)), elapsed]
    for degree in range(2, n_trends + 1):
        legendre.append(((2 * degree - 1) * elapsed * legendre[-1] - (degree - 1) * legendre[-2]) / degree)
    return np.column_stack([*fatigues, sway, *(trend / 2 for trend in legendre[1:])])
