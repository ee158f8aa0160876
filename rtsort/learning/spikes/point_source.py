"""A neuron as a point whose spike falls off with the square of the distance: where it is, and how it looks if moved.

A source is (x across the probe, y along it, distance from its plane), in micrometres.
"""

import numpy as np

from rtsort.core.arrays import Float32Array, Float64Array, Int32Array
from rtsort.learning.spikes.space import Space

FITTED_SITES = 8
"""A source is fitted to this many of a template's strongest sites."""
COSINE_SCALE = 0.002
"""The fit is a weighted mean over a grid. A point's weight falls by e for each such step from the best cosine."""
SMOOTHNESS_UM = 50.0
"""What a point source leaves of a template is taken to be correlated over this distance."""
SLOPE_SPAN_UM = 4.0
"""The interpolation has a kink at each site, so a slope is taken from this far to either side."""
_GRID_AXES_UM = (np.arange(-60.0, 61, 10), np.arange(-40.0, 41, 4), np.array([15.0, 20, 25, 32, 40, 50, 65]))
_GRID_UM = np.stack(np.meshgrid(*_GRID_AXES_UM), axis=-1).reshape(-1, 3)
"""The sources that are tried, relative to the strongest site."""


def _falloff(sources_um: Float64Array, positions_um: Float64Array) -> Float64Array:
    """(n_sources, n_positions): the relative size of each source's spike at each (x, y)."""
    across_um = sources_um[:, None, 0] - positions_um[:, 0]
    along_um = sources_um[:, None, 1] - positions_um[:, 1]
    return 1 / (across_um**2 + along_um**2 + sources_um[:, 2:] ** 2)


def locate_um(template: Float32Array, positions_um: Float64Array) -> Float64Array:
    """(3,): the source that best explains a template (n_sites, n_samples) on sites at (n_sites, 2)."""
    sizes = np.linalg.norm(template, axis=1)
    strongest = np.argsort(-sizes)[:FITTED_SITES]
    sources_um = _GRID_UM + np.append(positions_um[strongest[0]], 0)
    expected = _falloff(sources_um, positions_um[strongest])
    cosines = expected @ sizes[strongest] / np.linalg.norm(expected, axis=1) / np.linalg.norm(sizes[strongest])
    weights = np.exp((cosines - cosines.max()) / COSINE_SCALE)
    return weights @ sources_um / weights.sum()


def moved(template: Float32Array, sites: Int32Array, shifts_um: Float64Array, space: Space) -> Float32Array:
    """(n_shifts, n_sites, n_samples): the template that is expected once its neuron has moved up the probe.

    Sites are too far apart to interpolate between. So a point source is fitted to the size on each, and only what
    that leaves is interpolated.
    """
    positions_um = space.probe.positions_um[sites]
    is_good = space.inverse_sigma[sites] > 0
    known = template[is_good]
    known_um = positions_um[is_good]
    wanted_um = (positions_um - shifts_um[:, None, None] * [0, 1]).reshape(-1, 2)
    source_um = locate_um(known, known_um)[None]

    def correlation_with_known(places_um: Float64Array) -> Float64Array:
        return np.exp(-np.linalg.norm(places_um[:, None] - known_um, axis=2) / SMOOTHNESS_UM)

    among_known = correlation_with_known(known_um) + 1e-6 * np.eye(len(known))
    weights = np.linalg.solve(among_known, correlation_with_known(wanted_um).T).T
    weights *= _falloff(source_um, wanted_um).T / weights.sum(axis=1, keepdims=True) / _falloff(source_um, known_um)
    expected = (weights @ known).reshape(len(shifts_um), len(sites), -1)
    return np.asarray(expected * is_good[:, None], np.float32)


def change_per_um(template: Float32Array, sites: Int32Array, space: Space) -> Float32Array:
    """(n_sites, n_samples): how the template changes as its neuron moves up the probe."""
    above, below = moved(template, sites, np.array([SLOPE_SPAN_UM, -SLOPE_SPAN_UM]), space)
    return np.asarray((above - below) / (2 * SLOPE_SPAN_UM), np.float32)


def growth_per_um(source_um: Float64Array, positions_um: Float64Array) -> Float64Array:
    """(n_sites,): the share by which the spike of a point source grows on each site, as that moves up the probe."""
    return 2 * (positions_um[:, 1] - source_um[1]) * _falloff(source_um[None], positions_um)[0]
