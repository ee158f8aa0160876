"""Compiles the learner's kernels, or loads them from the cache, by learning from a made-up signal."""

import numpy as np

from rtsort.core.model import Model
from rtsort.core.probe import bundle
from rtsort.core.settings import Settings
from rtsort.engine.conditioning import band
from rtsort.engine.filters.stream import new_found
from rtsort.learning.learner import Learner
from rtsort.learning.noise.levels import calibrate
from rtsort.learning.stretch import Stretch

_RATE_HZ = 20000.0
_N_CHANNELS = 2
_N_SAMPLES = 6000
_SPIKE_INTERVAL = 300
_SPIKE_SIGMA = 30


def warm_up_learner(settings: Settings) -> None:
    probe = bundle(_N_CHANNELS)
    signal = np.random.default_rng(0).standard_normal((_N_CHANNELS, _N_SAMPLES), np.float32)
    spike_columns = np.arange(_SPIKE_INTERVAL, _N_SAMPLES - _SPIKE_INTERVAL, _SPIKE_INTERVAL)
    signal[0, spike_columns] -= _SPIKE_SIGMA
    blank = np.zeros(_N_SAMPLES, np.uint8)
    noise = calibrate(signal, blank, probe, _RATE_HZ, settings.reference)
    assert noise
    model = Model(_RATE_HZ, band.pass_band_hz(settings, _RATE_HZ), probe, noise)
    learner = Learner(model, 0, settings)

    # The first stretch gives a template. The second comes with that template's matches, as if from the engine.
    update = learner.learn(Stretch(0, signal.copy(), blank))
    found = new_found(len(spike_columns))
    found.time[:] = _N_SAMPLES + spike_columns
    found.size[:] = 1
    learner.learn(Stretch(_N_SAMPLES, signal, blank, [(update.serial, found)]))
