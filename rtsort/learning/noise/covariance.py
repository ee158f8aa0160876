"""The covariance of the noise between neighbouring channels and over a few samples, and the filter that whitens it."""

import numpy as np

from rtsort.core.arrays import Float32Array, Float64Array, Int32Array, IntArray, UInt8Array
from rtsort.core.model import WHITENING_LOADING, n_samples
from rtsort.core.probe import Probe

WHITENING_SITES = 7
"""Each channel is whitened with this many, itself included."""
CHANNEL_GROUP = 32
"""Covariance is computed for this many channels at a time, against their neighbours only."""
BIN_MS = 1.0
SPIKE_SIGMA = 4.5
SPIKE_RADIUS_UM = 60
"""A bin with anything larger is not taken for noise, nor are the bins next to it, on all sites within this distance."""
MOST_EXCLUDED_SHARE = 0.8
"""A channel that would lose this share of its bins that way loses only those with its own spikes."""


def _whitening_sites(probe: Probe) -> Int32Array:
    """(n_channels, n_sites): each channel and its nearest neighbours. Where there are fewer, -1."""
    n_sites = min(WHITENING_SITES, max(map(len, probe.core)))
    sites = np.full((probe.n_channels, n_sites), -1, np.int32)
    for row, near in zip(sites, probe.core, strict=True):
        row[: len(near)] = near[:n_sites]
    return sites


def _n_taps(n_sites: int) -> int:
    """The fewer sites a filter has, the longer it is."""
    if n_sites == 1:
        return 24
    return 12 if n_sites <= 4 else 8


def _channel_groups(probe: Probe, sites: Int32Array) -> list[tuple[IntArray, Int32Array]]:
    """Runs of channels along the probe, each with all those that share a whitening filter with one of them."""
    order = np.lexsort((probe.positions_um[:, 1], probe.shanks))
    groups: list[tuple[IntArray, Int32Array]] = []
    for channels in np.split(order, range(CHANNEL_GROUP, len(order), CHANNEL_GROUP)):
        partners = sites[np.isin(sites, channels).any(axis=1)]
        groups.append((channels, np.unique(partners[partners >= 0])))
    return groups


class CovarianceEstimator:
    """For one probe and rate. It keeps nothing of the signal.

    A covariance is (n_taps, n_channels, n_channels), in the squared units of the input. `[k, a, b]` is the mean of
    channel `a` times channel `b` as it was `k` samples earlier. Pairs that no filter needs may be left 0.
    """

    def __init__(self, probe: Probe, rate_hz: float) -> None:
        self._sites = _whitening_sites(probe)
        self._n_taps = _n_taps(self._sites.shape[1])
        self._bin_width = n_samples(BIN_MS, rate_hz)
        self._is_near = (probe.distances_um <= SPIKE_RADIUS_UM).astype(np.float32)
        self._groups = _channel_groups(probe, self._sites)
        self.shape = (self._n_taps, probe.n_channels, probe.n_channels)

    def measure(self, signal: Float32Array, blank: UInt8Array, level: Float32Array) -> Float64Array:
        """The covariance of `signal` (n_channels, n_samples), away from spikes and blanking.

        `level` (n_channels,) is roughly each channel's deviation, or 0 to leave it out.
        """
        n_channels = len(signal)
        width = self._bin_width
        n_bins = signal.shape[1] // width
        bins = signal[:, -n_bins * width :].reshape(n_channels, n_bins, width)
        is_blanked = blank[-n_bins * width :].reshape(n_bins, width).any(axis=1)
        is_good = level[:, None] > 0

        has_spike = (np.abs(bins).max(axis=2) > SPIKE_SIGMA * level[:, None]) & is_good
        is_excluded = (self._is_near @ has_spike > 0) | is_blanked
        is_excluded[:, 1:] |= is_excluded[:, :-1].copy()
        is_excluded[:, :-1] |= is_excluded[:, 1:].copy()
        has_enough_left = is_excluded.mean(axis=1, keepdims=True) < MOST_EXCLUDED_SHARE
        is_kept = np.where(has_enough_left, ~is_excluded, ~has_spike) & is_good

        scale = np.where(is_good, level[:, None], 1)
        n_kept = np.maximum(is_kept.sum(axis=1, keepdims=True), 1) * width
        weight = is_kept / (scale * np.sqrt(n_kept))
        quiet = (bins * weight.astype(np.float32)[:, :, None]).reshape(n_channels, -1)
        covariance = np.zeros(self.shape)
        for channels, partners in self._groups:
            present = quiet[channels]
            past = quiet[partners]
            for lag in range(self._n_taps):
                covariance[lag][np.ix_(channels, partners)] = present[:, lag:] @ past[:, : quiet.shape[1] - lag].T
        return covariance * scale * scale.T

    def whitener(self, covariance: Float64Array, inverse_sigma: Float64Array) -> tuple[Int32Array, Float32Array]:
        """`Noise.sites` (n_channels, n_sites) and `Noise.taps` (n_channels, n_sites, n_taps).

        Each channel is predicted from its neighbours' past, and from the present of those of lower number.
        What cannot be predicted is white in both time and space.
        """
        n_channels, n_sites = self._sites.shape
        n_taps = self._n_taps
        n_inputs = n_sites * n_taps
        channel = np.arange(n_channels)[:, None]
        sites = np.where(self._sites >= 0, self._sites, channel)
        weight = inverse_sigma[sites] * (self._sites >= 0)

        # Per channel, the block Toeplitz matrix of the correlations between its filter's inputs.
        by_lag = covariance[:, sites[:, :, None], sites[:, None, :]] * weight[:, :, None] * weight[:, None, :]
        two_sided = np.concatenate([by_lag[:0:-1].swapaxes(2, 3), by_lag])
        lags = np.arange(n_taps)[:, None] - np.arange(n_taps) + n_taps - 1
        correlation = two_sided[lags].transpose(2, 3, 0, 4, 1).reshape(n_channels, n_inputs, n_inputs)

        is_causal = np.ones((n_channels, n_sites, n_taps), bool)
        is_causal[:, :, -1] = sites <= channel
        is_used = is_causal.reshape(n_channels, n_inputs)
        correlation *= is_used[:, :, None] & is_used[:, None, :]
        correlation += WHITENING_LOADING * np.eye(n_inputs)

        own_present = n_taps - 1
        selector = np.zeros((n_channels, n_inputs, 1))
        selector[:, own_present] = 1
        precision = np.linalg.solve(correlation, selector)[:, :, 0]
        taps = (precision / np.sqrt(np.abs(precision[:, own_present, None]))).reshape(n_channels, n_sites, n_taps)
        return sites.astype(np.int32), (taps * weight[:, :, None]).astype(np.float32)
