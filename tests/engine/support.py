"""Models and signals that are simple enough for a plain numpy twin."""

import numpy as np

import rtsort
from rtsort.core.model import Model, Noise, Unit, template_span
from rtsort.core.probe import bundle
from rtsort.engine.compiled import compile_model
from rtsort.engine.engine import Engine

RATE_HZ = 30000.0
BAND_HZ = (300.0, 6000.0)


def template(peaks, width_ms, delays_ms=0.0):
    """(len(peaks), length): a trough and its rebound on each site."""
    before, length = template_span(RATE_HZ)
    time_ms = (np.arange(length) - before) * 1000 / RATE_HZ - np.reshape(delays_ms, (-1, 1))
    rebound = 0.4 * np.exp(-((time_ms - 0.5) ** 2) / 0.08)
    trough = np.exp(-0.5 * (time_ms / width_ms) ** 2)
    return np.array(peaks)[:, None] * (rebound - trough)


PAIR = [template([30, 18, 6, 3], 0.12, [0, 0.03, 0.07, 0.1]), template([7, 12, 16, 5], 0.17)]


def white_model(templates, probe=None, firing_rate_hz=10.0):
    """A model for noise that is already white."""
    n_channels = len(templates[0]) if templates else probe.n_channels
    sites = np.arange(n_channels, dtype=np.int32)
    taps = np.zeros((n_channels, 1, 4), np.float32)
    taps[:, 0, -1] = 1
    noise = Noise(np.ones(n_channels, np.float32), 0.0, ("",) * n_channels, sites[:, None], taps)
    units = tuple(Unit(k, sites, wave.astype(np.float32), firing_rate_hz) for k, wave in enumerate(templates))
    return Model(RATE_HZ, BAND_HZ, probe or bundle(n_channels), noise, units, len(units))


def engine_for(model, **options):
    settings = rtsort.Settings(**options)
    engine = Engine(model.probe.n_channels, RATE_HZ, settings)
    engine.install(compile_model(model, settings))
    return engine


def conditioned(engine, raw):
    """The signal (n_channels, n_samples) and the blanking that the engine makes of `raw` (n_samples, n_channels)."""
    signal = np.empty(raw.shape[::-1], np.float32)
    blank = np.empty(len(raw), np.uint8)
    engine.process(np.ascontiguousarray(raw, np.float32), signal, blank, 0)
    return signal, blank


def place(templates, spikes, n_samples=1500):
    """(n_channels, n_samples): the sum of `spikes`, each (sample, unit, size)."""
    before, length = template_span(RATE_HZ)
    signal = np.zeros((len(templates[0]), n_samples), np.float32)
    for sample, unit, size in spikes:
        signal[:, sample - before : sample - before + length] += size * templates[unit]
    return signal


def match(templates, signal, firing_rate_hz=10.0, **options):
    """The spikes that the engine finds in a conditioned signal, each (sample, `Found.which`, size)."""
    engine = engine_for(white_model(templates, firing_rate_hz=firing_rate_hz), **options)
    engine.match(signal, np.zeros(signal.shape[1], np.uint8))
    found = engine.take_matches()
    samples = np.rint(found.time).astype(int)
    return sorted(zip(samples.tolist(), found.which.tolist(), found.size.tolist(), strict=True))
