"""Linear Deconfusion, as in Franke et al. (2010, sections 2.3 to 2.6): filter, rectify, shift, unmix, threshold.

`linear_tables` derives the filters, weights and thresholds from a model.
"""

from typing import NamedTuple

import numpy as np

from rtsort.core.arrays import Float32Array, Float64Array, UInt8Array
from rtsort.core.model import round_up
from rtsort.engine.conditioning.chain import Conditioner, condition
from rtsort.engine.filters.bank import (
    Bank,
)
from rtsort.engine.filters.fir import LONG_RUN, apply_filter
from rtsort.engine.filters.stream import (
    LAST_BLANK,
    LAST_SPIKE,
    N_FOUND,
    NOW,
    ORIGIN,
    TILE,
    Found,
    Stream,
    append_tile,
    report,
    slide,
    subtract,
)
from rtsort.engine.filters.timing import Timing
from rtsort.engine.kernels.jit import kernel, single, step
from rtsort.engine.kernels.lanes import WIDTH
from rtsort.engine.linear.design import LinearTables
from rtsort.engine.unsorted import report_unsorted

MOST_PEAK_OFFSET = 0.49
"""In samples. Just under a half, so that an interpolated time rounds to the sample of its peak."""


class Outputs(NamedTuple):
    filtered: Float32Array
    """(n_units, n_kept + TILE + LONG_RUN): each filter's output."""
    unmixed: Float32Array
    """The same after Deconfusion."""
    history: Float64Array
    """See `stream.LAST_SPIKE`."""


def new_outputs(timing: Timing, history: Float64Array) -> Outputs:
    n_kept = round_up(2 * timing.look_ahead, WIDTH)
    filtered, unmixed = np.zeros((2, len(history), n_kept + TILE + LONG_RUN), np.float32)
    return Outputs(filtered, unmixed, history)


@step
def _unmix(stream: Stream, tables: LinearTables, outputs: Outputs, n_kept: int, column: int, n_samples: int) -> None:
    """Filter and unmix the whitened signal from `column` on, into `outputs` from column `n_kept` on."""
    window_start = column - tables.filters.taps.shape[1] + 1
    for unit in range(len(tables.threshold)):
        apply_filter(tables.filters, unit, stream.white, window_start, outputs.filtered, unit, n_kept, n_samples)
    for unit in range(len(tables.threshold)):
        unmixed = outputs.unmixed[unit, n_kept:]
        unmixed[:n_samples] = 0
        for k in range(tables.start[unit], tables.start[unit + 1]):
            source = outputs.filtered[tables.source[k], n_kept - tables.most_shift + tables.shift[k] :]
            for t in range(n_samples):
                unmixed[t] += tables.weight[k] * max(source[t], single(0))


@kernel
def advance(
    conditioner: Conditioner,
    stream: Stream,
    bank: Bank,
    tables: LinearTables,
    timing: Timing,
    outputs: Outputs,
    found: Found,
    raw: Float32Array,
    signal: Float32Array,
    blank: UInt8Array,
    at: int,
    n_samples: int,
) -> tuple[int, bool]:
    """As `deconfusion.advance`."""
    clock = stream.clock
    n_kept = outputs.filtered.shape[1] - TILE - LONG_RUN
    any_blank = condition(conditioner, raw, signal, blank, at)
    for start in range(at, at + n_samples, TILE):
        n_in_tile = min(TILE, at + n_samples - start)
        append_tile(stream, bank, timing, signal, start, n_in_tile)
        _unmix(stream, tables, outputs, n_kept, clock[NOW] - clock[ORIGIN], n_in_tile)
        for t in range(n_in_tile):
            now = clock[NOW] + t
            column = n_kept + t - tables.confirm
            sample = now - timing.look_ahead
            if blank[start + t]:
                clock[LAST_BLANK] = now
            if clock[LAST_BLANK] >= sample:
                continue
            for unit in range(len(tables.threshold)):
                height = outputs.unmixed[unit, column]
                threshold = tables.threshold[unit]
                if height > threshold and sample - outputs.history[unit, LAST_SPIKE] >= timing.refractory:
                    output = outputs.unmixed[unit]
                    is_highest = True
                    for k in range(column - tables.confirm, column + tables.confirm + 1):
                        is_highest &= output[k] <= height
                    if not is_highest:
                        continue
                    left = np.float64(output[column - 1] - height)
                    right = np.float64(output[column + 1] - height)
                    offset = MOST_PEAK_OFFSET * (right - left) / -(left + right) if left + right < 0 else 0.0
                    outputs.history[unit, LAST_SPIKE] = sample
                    lead = (height - threshold) * threshold / tables.noise_variance[unit]
                    report(stream, found, sample + offset, sample, unit, np.float64(height), 0.0, lead, 0.0)
                    subtract(stream, bank, timing, unit, sample + offset, np.float64(height), 0.0)
            report_unsorted(stream, bank, timing, found, now)
        slide(outputs.filtered, n_in_tile, n_kept)
        slide(outputs.unmixed, n_in_tile, n_kept)
        clock[NOW] += n_in_tile
    return clock[N_FOUND], any_blank
