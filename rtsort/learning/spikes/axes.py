"""The few directions in which points vary most. A full decomposition would take ten times as long."""

import functools

import numpy as np

from rtsort.core.arrays import Float32Array, Float64Array, FloatArray
from rtsort.engine.kernels.jit import kernel

ROUNDS = 6
"""Of multiplying by the square of the covariance. Axes that this does not tell apart vary about equally."""


@functools.cache
def _first_guess(n_axes: int, n_dimensions: int) -> Float64Array:
    return np.random.default_rng(0).standard_normal((n_axes, n_dimensions))


@kernel
def _iterate(covariance: Float64Array, axes: Float64Array, product: Float64Array) -> None:
    """Orthogonal iteration on the rows of `axes`, in place. `product` is scratch space for one of them."""
    n_axes, n_dimensions = axes.shape
    for _ in range(ROUNDS):
        for a in range(n_axes):
            for row in range(n_dimensions):
                summed = 0.0
                for column in range(n_dimensions):
                    summed += covariance[row, column] * axes[a, column]
                product[row] = summed
            for earlier in range(a):
                shared = 0.0
                for d in range(n_dimensions):
                    shared += product[d] * axes[earlier, d]
                for d in range(n_dimensions):
                    product[d] -= shared * axes[earlier, d]
            energy = 0.0
            for d in range(n_dimensions):
                energy += product[d] ** 2
            for d in range(n_dimensions):
                axes[a, d] = product[d] / np.sqrt(energy)


def strongest_axes(points: FloatArray, n_axes: int) -> Float32Array:
    """(n_dimensions, n_axes), orthonormal, the strongest first. `points` (n, n_dimensions) are taken as they are."""
    n_dimensions = points.shape[1]
    covariance = (points.T @ points).astype(np.float64)
    covariance /= covariance.trace() or 1.0
    squared = covariance @ covariance
    squared.flat[:: n_dimensions + 1] += 1e-12  # Where the points fill too few dimensions, any other axis will do.
    axes = _first_guess(min(n_axes, n_dimensions), n_dimensions).copy()
    _iterate(squared, axes, np.empty(n_dimensions))
    return np.ascontiguousarray(axes.T, np.float32)
