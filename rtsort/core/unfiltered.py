"""A spike's shape as it was recorded, from its band-passed template.

The causal band-pass makes a trough shallower and adds a rebound after it, so a template misleads anyone who judges a
cell's type by its shape. Simply dividing by the filter would blow up the slow noise that a template still holds.
So we look for the waveform that the band-pass would turn into the template, among those that fade like a spike.
"""

from functools import cache

import numpy as np
from scipy import linalg, signal

from rtsort.core.arrays import Float32Array, Float64Array, FloatArray
from rtsort.core.model import template_span

RISE_MS = 0.3
FADE_MS = 1.2
"""A spike is expected to shrink by a factor of e over these times, before and after its extremum."""
TEMPLATE_NOISE = 0.01
"""The error that a template is expected to have, as a share of its peak."""


@cache
def _restoring_matrix(band_hz: tuple[float, float], rate_hz: float, n_samples: int) -> Float64Array:
    """(n_samples, n_samples): times a band-passed waveform, it gives the likeliest unfiltered one."""
    impulse_response = signal.unit_impulse(n_samples)
    for edge_hz, is_high_pass in zip(band_hz, (True, False), strict=True):
        # A second-order Butterworth edge. `signal.butter` gives the same, by a function that Wine lacks.
        warped = 2 * rate_hz * np.tan(np.pi * edge_hz / rate_hz)
        numerator = [1, 0, 0] if is_high_pass else [warped**2]
        digital = signal.bilinear(numerator, [1, np.sqrt(2) * warped, warped**2], rate_hz)
        impulse_response = signal.lfilter(*digital, impulse_response)
    band_pass = linalg.toeplitz(impulse_response, np.zeros(n_samples))

    extremum, _ = template_span(rate_hz)
    time_ms = 1000 * (np.arange(n_samples) - extremum) / rate_hz
    envelope = np.exp(-np.abs(time_ms) / np.where(time_ms < 0, RISE_MS, FADE_MS))
    smoothness = np.exp(-np.abs(time_ms[:, None] - time_ms) / RISE_MS)
    spike_covariance = envelope[:, None] * smoothness * envelope

    template_covariance = band_pass @ spike_covariance @ band_pass.T + TEMPLATE_NOISE**2 * np.eye(n_samples)
    return np.asarray(np.linalg.solve(template_covariance, band_pass @ spike_covariance).T)


def unfiltered_waveform(template: FloatArray, band_hz: tuple[float, float], rate_hz: float) -> Float32Array:
    """The mean spike as it was before the band-pass, in the shape and the unit of the (..., n_samples) `template`.

    `band_hz` and `rate_hz` are the model's. The band-pass also delays a spike, so the extremum may come out a sample
    or two before the template's.
    """
    template = np.asarray(template)
    if not template.size:
        return template.astype(np.float32)
    restoring = _restoring_matrix((band_hz[0], band_hz[1]), rate_hz, template.shape[-1])
    return np.asarray(template @ restoring.T, np.float32)
