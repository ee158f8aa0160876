"""Martinez et al. 2009: the spectra of Table 1 and the sorting errors of Table 2."""

import dataclasses

import numpy as np
from scipy import signal

import rtsort
from benchmarks.papers.true_templates import sort_with, true_model
from rtsort.simulation.presets import PRESETS, SECONDS
from rtsort.simulation.scoring import best_match, matched
from rtsort.simulation.simulator import Simulator

WAVE_CLUS_ERRORS, PUBLISHED_ALPHA = (0, 0, 137, 97, 0), (1, 1.18, 0.9, 0.93, 0.97)


def example(number, seed, seconds=SECONDS):
    scene = dataclasses.replace(PRESETS[f"martinez-{number}"], seed=seed)
    return scene.rate_hz, *(
        np.concatenate(part) for part in zip(*Simulator(scene, rtsort.load_probe("single")).take(seconds), strict=True)
    )


def alpha(trace, rate_hz):
    """The exponent of the spectrum's fall between 300 and 3000 Hz."""
    frequency, power = signal.welch(trace.ravel(), rate_hz, nperseg=2048)
    band = (frequency >= 300) & (frequency <= 3000)
    return -np.polyfit(np.log(frequency[band]), np.log(power[band]), 1)[0]


def errors(rate_hz, trace, samples, units, is_given=False):
    """Misses and false alarms of the two single units. If the truth `is_given`, so are their templates."""
    if is_given:
        spikes = sort_with(true_model(trace, rate_hz, samples, units), trace)
    else:
        spikes = rtsort.sort(trace, rate_hz).spikes
    misses = false = 0
    for unit in (0, 1):
        true = samples[units == unit]
        found = spikes.sample[spikes.unit == best_match(true, spikes.sample, spikes.unit, rate_hz)[1]]
        misses, false = misses + (~matched(true, found, rate_hz)).sum(), false + (~matched(found, true, rate_hz)).sum()
    return int(misses), int(false)
