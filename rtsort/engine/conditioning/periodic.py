"""Cancels steady interference: mains, its harmonics and pulses locked to it, or any other line.

Each source has a table of what it adds to every channel over one period. The table is subtracted, and moves a little
toward what is left, so nothing is delayed. What is left is clipped first, so a spike leaves no echo to speak of.
The period follows the source as it wanders. A table that makes a channel louder, as when its source has stopped, is
scaled down at the end of that period, so it can neither add interference nor keep a blank going.
"""

import math
from typing import NamedTuple

import numpy as np

from rtsort.core.arrays import Float32Array, RecordArray
from rtsort.engine.kernels.jit import keep_small, single, step
from rtsort.engine.kernels.lanes import WIDTH, aligned_zeros, larger, load, smaller, store, total, zeros

MOST_SOURCES = 3
"""Tables are allocated for this many."""
SHORTEST_PERIOD_S = 0.016
"""A table holds as many cycles as make it this long, so that it learns no faster than that of the mains."""
LEARNING_RATE = 0.06
"""Per period. The table then adds 3% to the variance of the noise."""
FIRST_LEARNING_RATE = 0.25
FIRST_PERIODS = 12
"""A new table starts empty, so it learns faster for this long."""
CLIP_SIGMA = 3.0
"""What is left is clipped here, so that a spike hardly enters the table."""
PHASE_GAIN = 0.3
SPEED_GAIN = 0.03
"""Per period, these shares of the lag between signal and table correct the phase and the frequency."""
MOST_LAG_BINS = 2.0
"""The lag is estimated from the table's slope, which holds only nearby."""
MOST_WANDER = 0.01
"""A source is followed up to about this share of its frequency away."""

LEAST_FITTING_SHARE = 0.5
"""Subtracting a table makes a channel louder if the channel holds less than this share of it."""
LEAST_JUDGED_ENERGY = 100.0
"""In noise variances. That share is only judged for a table with this much energy, or noise would decide it."""

SOURCE = np.dtype(
    [
        ("frequency_hz", np.float64),  # As the model has it, or 0 if there is no source.
        ("n_bins", np.int64),
        ("n_periods", np.int64),
        ("usual_speed", np.float64),  # Bins per sample.
        ("speed", np.float64),
        ("phase", np.float64),  # In bins.
        ("lag_sum", np.float64),  # Over this period: what is left times the table's slope,
        ("slope_energy", np.float64),  # and the slope's square.
    ]
)


class Canceller(NamedTuple):
    sources: RecordArray
    """(MOST_SOURCES,) of SOURCE."""
    tables: Float32Array
    """Per source, one row for each bin, and one column for each channel."""
    fits: Float32Array
    """Per source, two rows of sums over this period: the table times the signal, and the table's square."""
    last_changes: Float32Array
    """Per source, one row: how far the last sample has moved the table."""


def new_canceller(rate_hz: float, width: int) -> Canceller:
    most_bins = math.ceil(2 * SHORTEST_PERIOD_S * rate_hz) + 1
    return Canceller(
        np.zeros(MOST_SOURCES, SOURCE),
        aligned_zeros(MOST_SOURCES * most_bins, width),
        aligned_zeros(2 * MOST_SOURCES, width),
        aligned_zeros(MOST_SOURCES, width),
    )


def table_hz(frequency_hz: float) -> float:
    """How often a source's table comes round. Every multiple of this is cancelled."""
    return frequency_hz / math.ceil(SHORTEST_PERIOD_S * frequency_hz)


def tune(canceller: Canceller, frequencies_hz: tuple[float, ...], rate_hz: float) -> None:
    """Set the sources of `canceller`. Those whose frequency is unchanged keep what they have learned."""
    tables = canceller.tables.reshape(MOST_SOURCES, -1, canceller.tables.shape[1])
    for k in range(MOST_SOURCES):
        frequency_hz = frequencies_hz[k] if k < len(frequencies_hz) else 0.0
        source = canceller.sources[k]
        if frequency_hz == source["frequency_hz"]:
            continue
        period_samples = rate_hz / table_hz(frequency_hz) if frequency_hz else 1.0
        n_bins = round(period_samples)
        tables[k] = 0
        canceller.fits[2 * k : 2 * k + 2] = 0
        source["frequency_hz"] = frequency_hz
        source["n_bins"] = n_bins
        source["usual_speed"] = source["speed"] = n_bins / period_samples
        source["n_periods"] = source["phase"] = source["lag_sum"] = source["slope_energy"] = 0


@step
def _shrink_where_harmful(canceller: Canceller, index: int, first: int, n_bins: int) -> None:
    """Scale a source's table, which is `n_bins` rows from `first` on, to what each channel held of it this period."""
    keep_small()
    fits = canceller.fits
    for c in range(fits.shape[1]):
        energy = fits[2 * index + 1, c]
        if energy > LEAST_JUDGED_ENERGY and fits[2 * index, c] < LEAST_FITTING_SHARE * energy:
            share = max(0.0, fits[2 * index, c] / energy)
            for row in range(first, first + n_bins):
                canceller.tables[row, c] *= share
            canceller.sources[index].n_periods = 0
        fits[2 * index, c] = 0
        fits[2 * index + 1, c] = 0


@step
def cancel(
    canceller: Canceller, index: int, passed: Float32Array, t: int, inverse_sigma: Float32Array, learns: bool
) -> None:
    """Subtract one source from row `t` of `passed` (n_samples, width), and move the source on by a sample.

    `inverse_sigma` is (1, width). If `learns`, the source's table moves toward what is left. Otherwise the signal
    is being blanked and its filters restart, so the table is subtracted only where that makes it quieter.
    """
    source = canceller.sources[index]
    tables = canceller.tables
    fits = canceller.fits
    first = index * (len(tables) // MOST_SOURCES)
    n_bins = source.n_bins
    whole = int(np.floor(source.phase))

    # Cubic interpolation between rows 1 and 2 of four, which wrap around the table.
    row_1 = whole % n_bins
    row_0 = first + (row_1 - 1 if row_1 else n_bins - 1)
    row_2 = first + (row_1 + 1 if row_1 + 1 < n_bins else 0)
    row_3 = row_2 + 1 if row_2 + 1 < first + n_bins else first
    row_1 += first
    fraction = single(source.phase - whole)
    weight_0 = single(-fraction * (1 - fraction) * (2 - fraction) / 6)
    weight_3 = single(-fraction * (1 - fraction) * (1 + fraction) / 6)
    weight_1 = single((1 + fraction) * (1 - fraction) * (2 - fraction) / 2)
    weight_2 = single(fraction * (1 + fraction) * (2 - fraction) / 2)

    learning_rate = FIRST_LEARNING_RATE if source.n_periods < FIRST_PERIODS else LEARNING_RATE
    lag_sum = slope_energy = zeros()
    for c in range(0, passed.shape[1], WIDTH):
        bin_0 = load(tables, row_0, c)
        bin_1 = load(tables, row_1, c)
        bin_2 = load(tables, row_2, c)
        bin_3 = load(tables, row_3, c)
        expected = weight_0 * bin_0 + weight_1 * bin_1 + weight_2 * bin_2 + weight_3 * bin_3
        scale = load(inverse_sigma, 0, c)
        is_good = scale > 0
        values = load(passed, t, c)
        left = values - expected * is_good
        if not learns:
            store(passed, t, c, values - expected * is_good * (abs(values) > abs(left)))
        else:
            store(passed, t, c, left)
            scaled = expected * scale
            store(fits, 2 * index, c, load(fits, 2 * index, c) + scaled * values * scale)
            store(fits, 2 * index + 1, c, load(fits, 2 * index + 1, c) + scaled * scaled)
            limit = CLIP_SIGMA + abs(expected) * scale  # A large source is learned ever faster.
            clipped = smaller(larger(left * scale, 0 - limit), limit)
            change = learning_rate * clipped / (scale + (1 - is_good))
            store(tables, row_0, c, bin_0 + weight_0 * change)
            store(tables, row_1, c, bin_1 + weight_1 * change)
            store(tables, row_2, c, bin_2 + weight_2 * change)
            store(tables, row_3, c, bin_3 + weight_3 * change)
            # The last sample has already moved bin 1. Left in the slope, that would read as a lag, in every period.
            slope = (bin_2 - bin_1 + weight_2 * load(canceller.last_changes, index, c)) * scale
            store(canceller.last_changes, index, c, change)
            lag_sum = lag_sum + clipped * slope
            slope_energy = slope_energy + slope * slope
    source.lag_sum += total(lag_sum)
    source.slope_energy += total(slope_energy)

    source.phase += source.speed
    if source.phase >= n_bins:
        lag_bins = source.lag_sum / (source.slope_energy + 1)
        lag_bins = max(-MOST_LAG_BINS, min(MOST_LAG_BINS, lag_bins))
        wander = source.speed - source.usual_speed + SPEED_GAIN * lag_bins / n_bins
        wander = max(-MOST_WANDER, min(MOST_WANDER, wander))
        source.n_periods += 1
        source.phase += PHASE_GAIN * lag_bins - n_bins
        source.speed = source.usual_speed + wander
        source.lag_sum = 0.0
        source.slope_energy = 0.0
        _shrink_where_harmful(canceller, index, first, n_bins)
