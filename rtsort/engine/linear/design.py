"""Filters, unmixing and thresholds for linear Deconfusion (Franke et al. 2010, sections 2.3 to 2.6).

Here `mixing[i, j]` is the peak response of filter `i` to template `j`, reached `lag[i, j]` samples after the spike.
"""

import math
from typing import NamedTuple

import numpy as np

from rtsort.core.arrays import Float32Array, Float64Array, FloatArray, Int32Array, Int64Array
from rtsort.core.model import Model, round_up
from rtsort.engine.filters.bank import (
    SLOWEST_RATE_HZ,
    SPIKE_WIDTH_S,
    Bank,
    site_sizes,
    spatial_overlap,
    strongest_sites,
    white_template,
)
from rtsort.engine.filters.fir import TAP_GROUP, Filters, pack_filters
from rtsort.engine.filters.timing import Timing

ENERGY_SHARE = 0.995
MOST_SITES = 8
"""A filter reads the fewest sites that hold that share of its template's energy, and no more than this many."""
FILTER_SHARE = 0.75
SHIFT_SHARE = 0.09
"""How the look-ahead is divided. The rest confirms that a peak is the highest."""
LEAST_OVERLAP = 0.01
"""Units whose spatial profiles overlap less are left out of each other's data covariance."""
SMALLEST_RESPONSE = 0.15
"""Weaker cross-responses are left alone: undoing them would add more noise than it removes."""
RIVAL_RATE_HZ = 10.0
"""Other units enter the data covariance as if they fired this fast. At a lower rate a filter would let a rare, large
spike through. At a higher one it would amplify the noise to reject a like unit, which the unmixing does better."""
SMALLEST_WEIGHT = 0.02
"""Smaller weights are dropped from the unmixing, which keeps it sparse."""
RARE_SHARE = 0.3
"""A unit that fires at under this share of an output's own rate is cancelled less in that output."""
SIZE_SD = 0.06
"""The spread in the size of a unit's spikes that is assumed when errors are reckoned."""
FALSE_ALARM_COST = 2.0
"""In misses. Overlapping spikes leak more than either does alone, which the reckoning of false alarms leaves out."""
THRESHOLDS = np.linspace(0.3, 1.6, 66)
"""Those that are tried. A unit's own template gives an output of 1."""
SAFEST_THRESHOLD = 0.55
TIE_BREAK_HZ = 1e-4
"""Where no threshold makes errors, this slight cost per distance picks one near the middle between 0 and 1."""
RIDGES = (0.08, 0.002)
"""Keep the inverse tame when two filters respond alike. Each output takes the one with the fewest errors."""
_LEAST_DIVISOR = 1e-6


class LinearTables(NamedTuple):
    filters: Filters
    start: Int64Array
    """Output `i` sums `weight[k]` times filter `source[k]`, read `shift[k]` late, for `k` from `start[i]` on."""
    source: Int64Array
    shift: Int64Array
    weight: Float32Array
    threshold: Float32Array
    """(n_units,)."""
    noise_variance: Float64Array
    """(n_units,): of each output."""
    after: int
    """Taps of a filter that follow the extremum."""
    most_shift: int
    confirm: int
    """A peak must be the highest for this many samples to either side."""


class _Filter(NamedTuple):
    """One unit's optimal filter."""

    sites: Int32Array
    taps: Float64Array
    """(n_sites, n_taps)."""
    responses: dict[int, FloatArray]
    """By unit, for those nearby that are not hidden: the output for each of `_windows` of its template."""


def build_linear_tables(model: Model, bank: Bank, timing: Timing) -> LinearTables:
    n_units = len(model.templates)
    after = int(FILTER_SHARE * timing.look_ahead)
    most_shift = int(SHIFT_SHARE * timing.look_ahead)
    n_taps = round_up(timing.fit_before + after + 1, TAP_GROUP)
    aligned = timing.template_before + after  # The window in which a filter meets its own template.
    filters = _optimal_filters(model, bank, timing, n_taps, aligned)
    mixing, lag = _mixing(model, filters, aligned, most_shift)
    shift = np.where(mixing >= mixing.T, -lag, lag.T)  # The two agree when the shifts are consistent (Eq. 9).

    rates_hz = np.array([max(unit.rate_hz, SLOWEST_RATE_HZ) for unit in model.templates])
    unmixing = np.zeros((n_units, n_units))
    noise_variance = np.empty(n_units)
    threshold = np.empty(n_units)
    for i, unit in enumerate(model.templates):
        fewest_errors_hz = np.inf
        ridges = RIDGES[:1] if unit.hidden else RIDGES
        for ridge in ridges:
            weights = _unmixing(mixing, rates_hz, i, ridge)
            energy = _output_energy(filters, weights, shift[i], model.probe.n_channels, most_shift)
            variance = max(energy * max(unit.noise_gain, 1), _LEAST_DIVISOR)
            leaks = [(rates_hz[j], height) for j, height in _leaks(filters, weights, shift[i], i)]
            errors_hz = _errors_hz(rates_hz[i], variance, leaks)
            if errors_hz.min() < fewest_errors_hz:
                fewest_errors_hz = errors_hz.min()
                unmixing[i] = weights
                noise_variance[i] = variance
                threshold[i] = THRESHOLDS[errors_hz.argmin()]
        if unit.hidden:
            threshold[i] = np.inf  # More templates than the sites can tell apart ruin the inverse.

    row, source = np.nonzero(unmixing)
    return LinearTables(
        filters=pack_filters([each.sites for each in filters], [each.taps for each in filters], n_taps),
        start=np.searchsorted(row, np.arange(n_units + 1)),
        source=np.ascontiguousarray(source),
        shift=shift[row, source],
        weight=unmixing[row, source].astype(np.float32),
        threshold=threshold.astype(np.float32),
        noise_variance=noise_variance,
        after=after,
        most_shift=most_shift,
        confirm=timing.look_ahead - after - most_shift,
    )


def _optimal_filters(model: Model, bank: Bank, timing: Timing, n_taps: int, aligned: int) -> list[_Filter]:
    """For the whitened signal. Each gives 1 for the window of its own template that ends at sample `aligned`."""
    units = model.templates
    overlap = spatial_overlap(site_sizes(bank.templates, model.probe.n_channels))
    white = [white_template(bank.templates, i, timing.template_length) for i in range(len(units))]
    filters = []
    for i, (unit_sites, wave) in enumerate(white):
        window = wave[:, aligned + 1 - n_taps : aligned + 1]
        energy = np.einsum("st,st->s", window, window)
        rows = strongest_sites(energy, ENERGY_SHARE * energy.sum())[:MOST_SITES]
        sites = unit_sites[rows]
        near = np.flatnonzero(overlap[i] > LEAST_OVERLAP).tolist()
        windows_by_unit = {j: _windows(*white[j], sites, n_taps) for j in near}

        # Eq. 1: the data covariance is that of the noise, here the identity, plus that of each unit's spikes.
        covariance = np.eye(len(rows) * n_taps)
        for j, windows in windows_by_unit.items():
            rate_hz = SLOWEST_RATE_HZ if j == i else RIVAL_RATE_HZ
            covariance += rate_hz / model.rate_hz * (windows.T @ windows)
        template = window[rows].ravel()
        solved = np.linalg.solve(covariance, template)
        taps = solved / max(float(template @ solved), np.finfo(float).tiny)  # Eq. 4
        responses: dict[int, FloatArray] = {
            j: windows @ taps for j, windows in windows_by_unit.items() if not units[j].hidden
        }
        filters.append(_Filter(sites, taps.reshape(len(rows), n_taps), responses))
    return filters


def _windows(sites: Int32Array, wave: Float32Array, wanted: Int32Array, n_taps: int) -> Float32Array:
    """Every window of `n_taps` that overlaps `wave` (len(sites), n_samples) on the sites `wanted`, flattened.

    Returns (n_samples + n_taps - 1, len(wanted) * n_taps). The first window ends at sample 0.
    """
    rows = (wanted[:, None] == sites).astype(np.float32) @ wave
    padded = np.pad(rows, ((0, 0), (n_taps - 1, n_taps - 1)))
    windows = np.lib.stride_tricks.sliding_window_view(padded, n_taps, axis=1)
    return np.ascontiguousarray(windows.transpose(1, 0, 2)).reshape(windows.shape[1], -1)


def _mixing(model: Model, filters: list[_Filter], aligned: int, most_shift: int) -> tuple[Float64Array, Int64Array]:
    """Eq. 7: `mixing` and `lag`, each (n_units, n_units)."""
    mixing = np.eye(len(filters))
    lag = np.zeros(mixing.shape, np.int64)
    for i, unit in enumerate(model.templates):
        if unit.hidden:
            continue
        for j, whole_response in filters[i].responses.items():
            response = whole_response[aligned - most_shift : aligned + most_shift + 1]
            if j != i and response.max() >= SMALLEST_RESPONSE:
                mixing[i, j] = response.max()
                lag[i, j] = response.argmax() - most_shift
    return mixing, lag


def _unmixing(mixing: Float64Array, rates_hz: Float64Array, own: int, ridge: float) -> Float64Array:
    """(n_units,): one row of the inverse in Eq. 8, damped.

    A unit far rarer than `own` is not worth the noise of cancelling it.
    """
    near = np.flatnonzero(mixing[own] + mixing[:, own])
    rarity = np.maximum(1, RARE_SHARE * rates_hz[own] / rates_hz[near])
    local = mixing[np.ix_(near, near)]  # Filter `j` reads `local[j, k]` for a spike of unit `k`.
    weighted = local / rarity
    normal_matrix = weighted @ local.T + np.diag(ridge * rarity)
    weights = np.zeros(len(mixing))
    weights[near] = np.linalg.solve(normal_matrix, weighted @ (near == own))
    own_response = float(weights @ mixing[:, own])
    weights /= max(own_response, _LEAST_DIVISOR)
    weights[np.abs(weights) < SMALLEST_WEIGHT] = 0
    return weights


def _output_energy(
    filters: list[_Filter], weights: Float64Array, shifts: Int64Array, n_channels: int, most_shift: int
) -> float:
    """An output's variance in white noise. But for the rectifier, it is one filter: the weighted, shifted sum."""
    n_taps = filters[0].taps.shape[1]
    summed = np.zeros((n_channels, n_taps + 2 * most_shift))
    for j in np.flatnonzero(weights).tolist():
        first = most_shift + shifts[j]
        summed[filters[j].sites, first : first + n_taps] += weights[j] * filters[j].taps
    return float(np.vdot(summed, summed))


def _leaks(filters: list[_Filter], weights: Float64Array, shifts: Int64Array, own: int) -> list[tuple[int, float]]:
    """(unit, height) of each peak that a spike leaves in an output. Unmixing cancels it only at its highest."""
    output_by_unit: dict[int, Float64Array] = {}
    for k in np.flatnonzero(weights):
        for j, response in filters[k].responses.items():
            rectified = np.maximum(response, 0)
            output_by_unit[j] = output_by_unit.get(j, 0.0) + weights[k] * np.roll(rectified, -shifts[k])
    peaks = [(j, float(output.max())) for j, output in output_by_unit.items() if j != own]
    return [(j, height) for j, height in peaks if height > SMALLEST_RESPONSE]


def _errors_hz(rate_hz: float, noise_variance: float, leaks: list[tuple[float, float]]) -> Float64Array:
    """Misses plus false alarms per second at each of THRESHOLDS. `leaks` are (rate in Hz, height)."""
    from scipy.special import ndtr

    def share_above(mean: float) -> Float64Array:
        sd = math.sqrt(noise_variance + (SIZE_SD * mean) ** 2)
        return np.asarray(ndtr((mean - THRESHOLDS) / sd))

    missed_hz = rate_hz * (1 - share_above(1.0))
    noise_hz = share_above(0.0) / SPIKE_WIDTH_S
    leaked_hz = sum(other_hz * share_above(height) for other_hz, height in leaks)
    tie_break_hz = TIE_BREAK_HZ * np.abs(THRESHOLDS - SAFEST_THRESHOLD)
    return np.asarray(missed_hz + FALSE_ALARM_COST * (noise_hz + leaked_hz) + tie_break_hz)
