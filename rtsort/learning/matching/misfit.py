"""Measures the whitened residual: what each spike leaves, and what each filter makes of the background.

Only the windows that are looked at are whitened, which are a small part of a stretch.
"""

import numpy as np

from rtsort.core.arrays import Float32Array, Float64Array, Int32Array, Int64Array, UInt8Array
from rtsort.core.model import round_up
from rtsort.engine.filters.bank import TEMPLATE_PAD, Templates
from rtsort.engine.filters.fir import LONG_RUN, Filters, apply_filter
from rtsort.engine.kernels.jit import intp, kernel
from rtsort.engine.kernels.lanes import WIDTH, add_product, load, load_some, total, zeros
from rtsort.learning.matching.matches import IssuedModel, Matches, are_usable
from rtsort.learning.spikes import features
from rtsort.learning.spikes.axes import strongest_axes
from rtsort.learning.spikes.space import Space

MISALIGNED_SAMPLES = 2
"""Misfit is measured along the components of the templates, as they are and when off by this much."""
GAIN_WINDOWS = 128
"""Each filter is run at this many places in a stretch, of which half must be free of blanking."""
GAIN_CLIP = 4.0
"""Filter outputs are clipped at this many deviations, so that a unit's missed spikes do not pass for noise."""


@kernel
def _energy_left(
    whitener: Filters,
    residual: Float32Array,
    sites: Int32Array,
    n_sites: Int64Array,
    first_column: Int64Array,
    components: Float32Array,
    line: Float32Array,
    out: Float64Array,
) -> None:
    """Add to `out` each spike's whitened energy along the rows of `components`, on its first `n_sites` of `sites`."""
    width = components.shape[1]
    for i in range(len(out)):
        for s in range(n_sites[i]):
            start = first_column[i] + 1 - whitener.taps.shape[1]
            apply_filter(whitener, intp(sites[i, s]), residual, start, line, intp(0), intp(0), width)
            for k in range(len(components)):
                product = zeros()
                for t in range(0, width, WIDTH):
                    product = add_product(product, load(line, 0, t), load(components, k, t))
                out[i] += total(product) ** 2


def _temporal_components(templates: Templates, space: Space) -> Float32Array:
    """(TEMPORAL_RANK, whole lanes of samples), of the whitened templates on their strongest sites."""
    waves = templates.white[2 * templates.start[:-1], TEMPLATE_PAD:][:, space.shape_window]
    waves = waves / (np.linalg.norm(waves, axis=1, keepdims=True) + 1e-9)
    lagged = np.concatenate([np.roll(waves, lag, axis=1) for lag in (0, -MISALIGNED_SAMPLES, MISALIGNED_SAMPLES)])
    axes = strongest_axes(lagged, features.TEMPORAL_RANK).T
    components = np.zeros((len(axes), round_up(axes.shape[1], WIDTH)), np.float32)
    components[:, : axes.shape[1]] = axes
    return components


def measure_misfit(matches: Matches, residual: Float32Array, blank: UInt8Array, space: Space) -> Float64Array:
    """What each spike leaves in the directions in which spikes differ, as a share of what the model allows.

    It is 0 for those that are not usable. `residual` is (n_channels, n_samples), in the units of the input.
    """
    misfit = np.zeros(len(matches.column))
    is_usable = are_usable(matches.column, blank, space)
    if not is_usable.any():
        return misfit
    components = _temporal_components(matches.model.templates, space)
    main_site = matches.model.main_sites[matches.which[is_usable]]
    n_sites = space.core_sizes[main_site]
    first_column = np.rint(matches.column[is_usable]).astype(np.int64) + space.shape_window.start - space.n_before
    line = np.zeros((1, components.shape[1] + LONG_RUN), np.float32)
    left = np.zeros(len(main_site))
    _energy_left(space.whitener, residual, space.reach_table[main_site], n_sites, first_column, components, line, left)
    misfit[is_usable] = left / features.allowed_misfit(n_sites * len(components), matches.energy[is_usable])
    return misfit


@kernel
def _filter_windows(
    whitener: Filters,
    residual: Float32Array,
    starts: Int64Array,
    templates: Templates,
    n_sites: Int64Array,
    window: tuple[int, int],
    white: Float32Array,
    out: Float32Array,
) -> None:
    """Write to `out` (n_templates, 1 + len(starts)) each filter's energy, and then its output on each window."""
    first, width = window
    for w in range(-1, len(starts)):
        for c in range(len(residual) * (w >= 0)):
            apply_filter(whitener, c, residual, starts[w] + 1 - whitener.taps.shape[1], white, c, intp(0), width)
        for unit in range(len(out)):
            output = zeros()
            for k in range(templates.start[unit], templates.start[unit] + n_sites[unit]):
                for t in range(0, width, WIDTH):
                    taps = load_some(templates.white, 2 * k, TEMPLATE_PAD + first + t, width - t)
                    output = add_product(output, taps, load(white, templates.site[k], t) if w >= 0 else taps)
            out[unit, 1 + w] = total(output)


def measure_noise_gains(
    model: IssuedModel, residual: Float32Array, blank: UInt8Array, space: Space
) -> Float32Array | None:
    """(n_templates,): the variance of each filter's output on `residual`. None if there is too little of that.

    It would be 1 if the background were quite what the model says.
    """
    width = space.shape_window.stop - space.shape_window.start
    length = space.template_length
    if len(blank) < 2 * length + GAIN_WINDOWS * width:
        return None
    starts = np.linspace(length, len(blank) - length - LONG_RUN, GAIN_WINDOWS).astype(np.int64)
    starts = starts[~blank[starts[:, None] + np.arange(width)].any(axis=1)]
    if len(starts) < GAIN_WINDOWS // 2:
        return None
    n_sites = np.minimum(np.diff(model.templates.start), space.core_sizes[model.main_sites])
    white = np.zeros((len(residual), width + LONG_RUN), np.float32)
    outputs = np.empty((len(n_sites), 1 + len(starts)), np.float32)
    window = (space.shape_window.start, width)
    _filter_windows(space.whitener, residual, starts, model.templates, n_sites, window, white, outputs)
    power = outputs[:, 1:] ** 2 / np.maximum(outputs[:, :1], 1e-20)
    return np.asarray(np.minimum(power, GAIN_CLIP**2).mean(axis=1))
