"""What subtractive Deconfusion needs of a model besides the bank: filters, priors and who can be mistaken for whom."""

from typing import NamedTuple

import numpy as np

from rtsort.core.arrays import BoolArray, Float32Array, Int64Array, RecordArray
from rtsort.core.model import Model
from rtsort.engine.filters.bank import Bank, site_sizes, spatial_overlap, spike_cost
from rtsort.engine.filters.timing import Timing
from rtsort.engine.kernels.lanes import WIDTH
from rtsort.engine.subtractive.candidates import MOST_FIT_SITES, N_TERMS, TEMPLATE_ERROR
from rtsort.engine.subtractive.unit_filters import UnitFilters, build_unit_filters

FIT_SPARE_ENERGY = 1.5
FIT_SPARE_SHARE = 0.002
"""A fit leaves out the sites that together hold less energy than this, in noise variances plus a share."""
RIVAL_OVERLAP = 0.08
"""Units whose spatial profiles overlap less than this cannot be mistaken for each other."""
NEGLIGIBLE_OUTPUT = 0.5
"""In deviations of a filter's output. The filters only shortlist spikes, so they need not follow a smaller change."""
MISFIT_COHERENCE = 10.0
"""What a template lacks looks like a spike, so it misleads as much as white noise of this many times its power."""
TIME_ERROR_SD_S = 2e-5
"""How far a spike's time may be from where its filter peaked."""
LEAST_TIME_ERROR_SD_SAMPLES = 0.3
"""A floor under that, which takes effect at rates below 15 kHz."""

UNIT = np.dtype(
    [
        ("cost", np.float64),  # Minus the log prior of a spike.
        ("peak", np.float64),  # In noise deviations.
        ("template_error", np.float64),  # The noise that a fitted spike leaves, as a share of its power.
        ("is_hidden", np.int64),
        ("is_silent", np.int64),
        ("n_fit_sites", np.int64),
        ("group", np.int64),  # Where its filter is in `UnitFilters`.
        ("lane", np.int64),
        ("mean", np.float64, (2, N_TERMS)),  # Of the spike's coefficients, after a rest and at once after a spike.
        ("variance", np.float64, (2, N_TERMS)),
    ]
)


class Tables(NamedTuple):
    filters: UnitFilters
    units: RecordArray
    """(n_units,) of UNIT."""
    rivals: Int64Array
    """(n_units, n_groups): bits for the lanes whose units could explain the same waveform, its own included."""
    touched: BoolArray
    """(n_units, n_groups): whether subtracting a spike of the unit can change an output of the group."""


def build_tables(model: Model, bank: Bank, timing: Timing) -> Tables:
    sizes_per_site = site_sizes(bank.templates, model.probe.n_channels)
    units = _priors(model, bank)
    units["n_fit_sites"] = _n_fit_sites(sizes_per_site)

    filters = build_unit_filters(model, bank.templates, timing, units["cost"])
    group, lane = np.nonzero(filters.unit >= 0)
    unit_in_lane = filters.unit[group, lane]
    units["group"][unit_in_lane] = group
    units["lane"][unit_in_lane] = lane

    overlap = spatial_overlap(sizes_per_site)
    np.fill_diagonal(overlap, 1)
    overlap_by_lane = overlap[:, filters.unit] * (filters.unit >= 0)
    lane_bits = 1 << np.arange(WIDTH)
    rivals = np.ascontiguousarray((overlap_by_lane > RIVAL_OVERLAP) @ lane_bits, np.int64)
    largest_output = np.linalg.norm(sizes_per_site, axis=1, keepdims=True) * overlap_by_lane.max(axis=2)
    return Tables(filters, units, rivals, np.ascontiguousarray(largest_output > NEGLIGIBLE_OUTPUT))


def _priors(model: Model, bank: Bank) -> RecordArray:
    """(n_units,) of UNIT, without `n_fit_sites`, `group` and `lane`."""
    units = np.zeros(len(model.templates), UNIT)
    rates_hz = np.array([unit.rate_hz for unit in model.templates])
    noise_gains = np.array([unit.noise_gain for unit in model.templates])
    units["cost"] = spike_cost(rates_hz, noise_gains)
    time_sd_samples = max(TIME_ERROR_SD_S * model.rate_hz, LEAST_TIME_ERROR_SD_SAMPLES)
    for row, unit in zip(units, model.templates, strict=True):
        sizes = unit.sizes
        row["is_hidden"] = unit.hidden
        row["is_silent"] = unit.silent
        row["template_error"] = TEMPLATE_ERROR + MISFIT_COHERENCE * unit.misfit_share
        row["peak"] = abs(unit.peak) * bank.inverse_sigma[unit.sites[0]]
        row["mean"] = (
            (sizes.usual, 0, sizes.widening),
            (sizes.in_burst, 0, sizes.burst_widening),
        )
        row["variance"] = (
            (sizes.usual_sd**2, time_sd_samples**2, sizes.widening_sd**2),
            (sizes.in_burst_sd**2, time_sd_samples**2, sizes.burst_widening_sd**2),
        )
    return units


def _n_fit_sites(sizes_per_site: Float32Array) -> Int64Array:
    """(n_units,): on how many of its strongest sites each unit is fitted, given its `site_sizes`."""
    energy_of_weakest = np.cumsum(np.sort(sizes_per_site, axis=1) ** 2, axis=1)
    spare_energy = FIT_SPARE_SHARE * energy_of_weakest[:, -1:] + FIT_SPARE_ENERGY
    n_needed = (energy_of_weakest > spare_energy).sum(axis=1)
    return np.clip(n_needed, 1, MOST_FIT_SITES)
