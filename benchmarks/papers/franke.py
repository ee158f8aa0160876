"""Franke et al. 2010: Table 3, and Figures 7, 9 and 10. One channel at 32 kHz, with templates of 2.1 ms."""

import numpy as np
from scipy import linalg, signal

import rtsort
from benchmarks.papers.true_templates import sort_with, true_model
from rtsort.core.probe import bundle
from rtsort.detection.detector import Detector, mteo
from rtsort.engine.filters.whitening import stream_whitener, whiten
from rtsort.learning.noise.levels import calibrate
from rtsort.simulation.scoring import matched
from rtsort.simulation.shapes import Shape

RATE_HZ, TAPS, PEAK = 32000.0, 67, 20
SHAPES = (Shape(0.07, 0.08, 0.35, 0.25, 0.25), Shape(0.11, 0.13, 0.0, 0.7, 0.42), Shape(0.18, 0.27, 0.0, 0.2, 0.9))
NOISE_FILTER = signal.butter(1, [30, 3000], "band", fs=RATE_HZ)
FLOOR = 0.3
"""White noise beside the ARMA noise, which keeps the covariance invertible."""


def noise(rng, count):
    return signal.lfilter(*NOISE_FILTER, rng.standard_normal(count)) + FLOOR * rng.standard_normal(count)


def covariance():
    impulse = signal.lfilter(*NOISE_FILTER, np.eye(1, 4000)[0])
    return linalg.toeplitz(np.correlate(impulse, impulse, "full")[3999 : 3999 + TAPS]) + FLOOR**2 * np.eye(TAPS)


def templates(snr_m):
    waves = np.array([shape(1000 * (np.arange(TAPS) - PEAK) / RATE_HZ) for shape in SHAPES]) * signal.windows.tukey(
        TAPS, 0.2
    )
    return waves * snr_m / np.sqrt(np.einsum("ut,tu->u", waves, np.linalg.solve(covariance(), waves.T)) / TAPS)[:, None]


def dataset(seed, snr_m, overlap, seconds=15):
    """Section 3.2. Returns the signal, and per spike its sample, unit, and how many units fired together."""
    rng, per_unit = np.random.default_rng(seed), 50 * seconds
    n_events = round(3 * per_unit * overlap / 2.25)
    events = [(0, 1), (0, 2), (1, 2), (0, 1, 2)] * (n_events // 4)
    events += [(unit,) for unit in range(3) for _ in range(per_unit - 3 * (n_events // 4))]
    trace, waves, spikes = noise(rng, int(seconds * RATE_HZ)), templates(snr_m), []
    for start, k in zip(
        np.linspace(200, len(trace) - 300, len(events)).astype(int), rng.permutation(len(events)), strict=True
    ):
        for place, unit in enumerate(rng.permutation(events[k])):
            first = start + (rng.integers(0, 2 * TAPS // 3 + 1) if place else 0)
            trace[first : first + TAPS] += waves[unit]
            spikes.append((first + PEAK, unit, len(events[k])))
    return trace, *np.transpose(spikes)


def by_rtsort(trace, passes, **settings):
    """As in the paper, the method runs over the same data several times, and the last pass counts."""
    spikes = rtsort.sort(np.tile(trace, passes), RATE_HZ, settings=rtsort.Settings(**settings)).spikes
    return spikes.sample - (passes - 1) * len(trace), spikes.unit


def by_clustering(trace):
    """Section 2.10 alone: MTEO, whitening, six components, and a mixture of fixed covariance chosen by BIC."""
    scale = np.array([1 / np.sqrt(covariance()[0, 0])], np.float32)
    found = Detector("mteo", "wagenaar2", "negative", np.ones((1, 1), bool), RATE_HZ)(trace[None], scale)
    at = np.rint(found.time[(found.time > TAPS) & (found.time < len(trace) - TAPS) & (found.height > 3)]).astype(int)
    white = linalg.solve_triangular(
        np.linalg.cholesky(covariance()), trace[at[:, None] + np.arange(TAPS) - PEAK].T, lower=True
    ).T
    white -= white.mean(axis=0)
    points, rng, best = (
        white @ np.linalg.svd(white, full_matrices=False)[2][:6].T,
        np.random.default_rng(0),
        (-np.inf, None),
    )
    for count in np.repeat(np.arange(1, 16), 3):
        means, weights = points[rng.choice(len(points), count, replace=False)], np.full(count, 1 / count)
        for _ in range(25):
            density = weights * np.exp(-((points[:, None] - means) ** 2).sum(axis=2) / 5) + 1e-300
            shares = density / density.sum(axis=1, keepdims=True)
            means, weights = shares.T @ points / shares.sum(axis=0)[:, None], shares.mean(axis=0)
        criterion = np.log(density.sum(axis=1)).sum() - 3.5 * count * np.log(len(points))
        best = max(best, (criterion, shares.argmax(axis=1)), key=lambda entry: entry[0])
    return at, best[1]


def correct(sample, label, true_sample, true_unit):
    """Per true spike: whether it was found, under the label that its unit has most often. Also the false spikes."""
    from scipy.optimize import linear_sum_assignment

    labels, is_right, n_false = np.unique(label[(label >= 0) & (sample >= 0)]), np.zeros(len(true_sample), bool), 0
    hits = np.array([matched(true_sample, sample[label == each], RATE_HZ) for each in labels]).reshape(
        len(labels), len(true_sample)
    )
    for unit, k in zip(
        *linear_sum_assignment([-hits[:, true_unit == unit].sum(axis=1) for unit in range(3)]), strict=True
    ):
        is_right |= hits[k] & (true_unit == unit)
        n_false += ((label == labels[k]) & (sample >= 0)).sum() - (hits[k] & (true_unit == unit)).sum()
    return is_right, n_false


GIVEN = ", true templates"
"""After `subtractive` or `linear`, it makes a method that does not have to learn."""
METHODS = {
    "subtractive": lambda trace, passes: by_rtsort(trace, passes),
    "subtractive, 1.5 ms": lambda trace, passes: by_rtsort(trace, passes, look_ahead_ms=1.5),
    "linear": lambda trace, passes: by_rtsort(trace, passes, deconfusion="linear"),
    "clustering alone": lambda trace, passes: by_clustering(trace),
}


def performance(method, snr_m, overlap, seeds, passes=3):
    """Percent correct of single, of overlapping and of all spikes, and false spikes in percent of the true."""
    results = []
    for seed in seeds:
        trace, sample, unit, together = dataset(seed, snr_m, overlap)
        if method.endswith(GIVEN):
            # With few overlaps the spikes are so regular that an import would cancel them as a line.
            other_trace, other_sample, other_unit, _ = dataset(seed, snr_m, 0.4)
            model = true_model(other_trace, RATE_HZ, other_sample, other_unit)
            spikes = sort_with(model, trace, deconfusion=method.removesuffix(GIVEN))
            found = spikes.sample, spikes.unit
        else:
            found = METHODS[method](trace, passes)
        is_right, n_false = correct(*found, sample, unit)
        results.append(
            [is_right[together == 1].mean(), is_right[together > 1].mean(), is_right.mean(), n_false / len(unit)]
        )
    return 100 * np.mean(results, axis=0)


def roc(seed, snr_m=0.81, seconds=60):
    """Per detector, the share of spikes found at 0 to 30 false alarms a second. The filter's template is estimated."""
    rng = np.random.default_rng(seed)
    trace, starts = noise(rng, int(seconds * RATE_HZ)), np.arange(500, int(seconds * RATE_HZ) - 500, 1600)
    trace[starts[:, None] + np.arange(TAPS)] += templates(snr_m)[1]
    energy, row, site = mteo(trace, RATE_HZ), trace[None].astype(np.float32), np.zeros(1, np.int32)
    strongest = signal.find_peaks(energy[TAPS:-TAPS], distance=TAPS)[0] + TAPS
    strongest = strongest[np.argsort(-energy[strongest])[: len(starts) // 2]]
    strongest += trace[strongest[:, None] + np.arange(-8, 9)].argmin(axis=1) - 8
    whitener = stream_whitener(calibrate(row, np.zeros(len(trace), np.uint8), bundle(1), RATE_HZ, "none"))
    estimate = trace[strongest[:, None] + np.arange(TAPS) - PEAK].mean(axis=0)
    white, taps = (whiten(whitener, wave[None, None], site, site, 0, len(wave))[0, 0] for wave in (trace, estimate))
    outputs = {
        "rtsort's filter": np.roll(np.correlate(white, taps, "full")[TAPS - 1 :], PEAK),
        "MTEO": energy,
        "squaring": trace**2,
        "Mahalanobis": np.convolve(white**2, np.ones(TAPS), "same"),
    }
    curves = {}
    for name, output in outputs.items():
        at = signal.find_peaks(output, distance=TAPS)[0]
        is_hit = (np.abs(at - PEAK - starts[np.clip((at + 300) // 1600, 0, len(starts) - 1)]) <= TAPS // 2)[
            np.argsort(-output[at])
        ]
        curves[name] = np.interp(np.arange(0, 30.1, 0.5), np.cumsum(~is_hit) / seconds, np.cumsum(is_hit) / len(starts))
    return curves
