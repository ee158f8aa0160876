"""Follows the background: each channel's level and health, and the covariance between spikes."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from rtsort.core.arrays import BoolArray, Float32Array, Float64Array, FloatArray, UInt8Array
from rtsort.core.model import Noise, n_samples
from rtsort.core.probe import Probe
from rtsort.core.records import Event
from rtsort.detection.peaks import robust_sigma
from rtsort.engine.conditioning.chain import uses_reference
from rtsort.learning.noise.covariance import BIN_MS, CovarianceEstimator

MEASURED_MS = 200.0
PIECE_MS = 20.0
"""So much of each stretch goes into the covariance, in pieces of this length."""
LEAST_MEASURED_MS = MEASURED_MS / 4
"""With less than this free of blanking, a stretch is passed over."""
TYPICAL_SHARES = (0.05, 0.85)
"""Sorted by power, the pieces are taken evenly between these shares. So sleep's up states count, but no burst."""
SIZE_STRIDE = 8
"""The pieces are chosen by looking at one sample in this many."""
QUIET_SHARE = 0.1
LEAST_QUIET_LEVEL = 0.5
"""In noise alone, this share of the milliseconds stays under a level of no less than this many deviations."""
MOST_MEDIAN_EXCESS = 3
"""Spikes are taken to raise the median by no more than this factor."""
MEMORY_STRETCHES = 8
"""The covariance is averaged over this many."""

FLAT_SHARE = 0.2
NOISY_RATIO = 4.0
"""Limits for a channel's level, relative to the median channel."""
FEWEST_COMPARED_CHANNELS = 3
"""With fewer, the median cannot say which of them is the odd one."""
RECOVERY_MARGIN = 1.3
"""A channel that was left out has to be this factor inside the limits, so that it does not come and go."""
SHORTED_SHARE = 0.05
"""Two channels that differ by less than this share of their level are one, and the later is left out."""
SHORTED_CORRELATION = 0.9
"""Only pairs that correlate better than this are tested for it."""


def find_faults(sigma: FloatArray, before: Sequence[str] | None, is_usual: BoolArray | bool = True) -> list[str]:
    """Per channel: "flat", "noisy" or the empty string, from its deviation beside the channels that are `is_usual`.

    `before` are the last faults.
    """
    is_compared = (sigma > 0) & is_usual
    can_compare = is_compared.any() and np.count_nonzero(sigma) >= FEWEST_COMPARED_CHANNELS
    typical = float(np.median(sigma[is_compared])) if is_compared.any() else 0.0
    faults = []
    for channel, level in enumerate(sigma):
        margin = RECOVERY_MARGIN if before and before[channel] else 1.0
        if level == 0 or (can_compare and level < FLAT_SHARE * margin * typical):
            faults.append("flat")
        elif can_compare and level > NOISY_RATIO / margin * typical:
            faults.append("noisy")
        else:
            faults.append("")
    return faults


def fault_events(before: Noise | None, after: Noise, probe: Probe) -> list[Event]:
    last_faults = before.faults if before else ("",) * probe.n_channels
    events = []
    for channel, last_fault, fault in zip(probe.channels.tolist(), last_faults, after.faults, strict=True):
        if fault == last_fault:
            continue
        if fault:
            message = f"Channel {channel} is {fault}, and is left out."
            events.append(Event("bad_channel", 0, message, {"channel": channel, "reason": fault}))
        else:
            events.append(Event("channel_recovered", 0, f"Channel {channel} is good again.", {"channel": channel}))
    return events


def calibrate(signal: Float32Array, blank: UInt8Array, probe: Probe, rate_hz: float, reference: str) -> Noise | None:
    """The first noise model. None if `signal` (n_channels, n_samples), band-passed and unreferenced, is flat."""
    if blank.all():
        return None
    is_good = _are_good(find_faults(robust_sigma(signal[:, blank == 0]), None))
    common_sigma = 0.0
    if uses_reference(probe.is_wide, is_good, "auto"):
        common = np.median(signal[is_good], axis=0)
        common_sigma = float(robust_sigma(common[None, blank == 0])[0])
        if uses_reference(probe.is_wide, is_good, reference):
            signal = signal - (signal != 0) * common
    return NoiseTracker(probe, rate_hz).update(signal, blank, common_sigma=common_sigma)


class NoiseTracker:
    """Follows the noise on the channels whose signal is sound, and remembers it for the others."""

    def __init__(self, probe: Probe, rate_hz: float, noise: Noise | None = None) -> None:
        self.trusted_faults = noise.faults if noise else ("",) * probe.n_channels
        """Of each channel when it was last sound."""
        self._noise = noise
        self._rate_hz = rate_hz
        self._estimator = CovarianceEstimator(probe, rate_hz)
        self._mean_covariance = np.zeros(self._estimator.shape)
        self._n_averaged = np.zeros((probe.n_channels, probe.n_channels), int)
        self._trusted_sigma = noise.sigma.astype(np.float64) if noise else np.zeros(probe.n_channels)
        self._gains = np.ones(probe.n_channels)
        """By which each channel's gain has changed. That does not make it noisy or flat."""

    def rescale(self, gains: Float64Array) -> None:
        self._gains = self._gains * gains
        if self._noise:
            common_sigma = self._noise.common_sigma * float(np.median(gains))
            self._noise = dataclasses.replace(self._noise, common_sigma=common_sigma)

    def update(
        self,
        residual: Float32Array,
        blank: UInt8Array,
        is_sound: BoolArray | bool = True,
        is_changed_now: BoolArray | bool = False,
        starts_afresh: bool = False,
        common_sigma: float | None = None,
    ) -> Noise | None:
        """Learn from (n_channels, n_samples) whose known spikes have been subtracted. None until there is a signal.

        A channel that is not sound keeps its trusted noise. It is left out if it `is_changed_now` to flat or noisy.
        """
        is_sound = np.broadcast_to(is_sound, len(residual))
        residual, blank = _typical_part(residual, blank, self._rate_hz)
        usable = np.flatnonzero(blank == 0)
        if len(usable) < n_samples(LEAST_MEASURED_MS, self._rate_hz) or not is_sound.any():
            return self._noise
        level = _level_between_spikes(residual[:, usable], self._rate_hz)
        faults = find_faults(level / self._gains, self._noise.faults if self._noise else None, is_sound)
        if all(faults):
            return self._noise
        covariance = self._estimator.measure(residual, blank, level * _are_good(faults))
        faults = _with_covariance_faults(faults, covariance[0], residual, level)
        if all(faults):
            return self._noise

        self._average_in(covariance, is_sound & _are_good(faults), starts_afresh)
        self.trusted_faults = tuple(np.where(is_sound, faults, self.trusted_faults).tolist())
        faults = np.where(is_sound | is_changed_now, faults, self.trusted_faults).tolist()
        is_good = _are_good(faults) & (self._trusted_sigma > 0)
        inverse_sigma = np.divide(1, self._trusted_sigma, out=np.zeros(len(level)), where=is_good)
        sigma = np.where(is_good, self._trusted_sigma, level).astype(np.float32)
        faults = ["" if good else fault or "flat" for fault, good in zip(faults, is_good, strict=True)]
        if common_sigma is None:
            common_sigma = self._noise.common_sigma if self._noise else 0.0
        sites, taps = self._estimator.whitener(self._mean_covariance, inverse_sigma)
        self._noise = Noise(sigma, common_sigma, tuple(faults), sites, taps)
        return self._noise

    def _average_in(self, covariance: Float64Array, is_learned: BoolArray, starts_afresh: bool) -> None:
        is_pair_learned = is_learned[:, None] & is_learned
        if starts_afresh:
            self._n_averaged[is_pair_learned] = 0
        self._n_averaged = np.minimum(self._n_averaged + is_pair_learned, MEMORY_STRETCHES)
        weight = is_pair_learned / np.maximum(self._n_averaged, 1)
        self._mean_covariance += weight * (covariance - self._mean_covariance)

        # The other channels keep their deviation, and their correlation with these.
        last_sigma = self._trusted_sigma
        self._trusted_sigma = np.where(is_learned, np.sqrt(np.diag(self._mean_covariance[0])), last_sigma)
        growth = np.divide(self._trusted_sigma, last_sigma, out=np.ones(len(last_sigma)), where=last_sigma > 0)
        self._mean_covariance *= np.where(is_pair_learned, 1, growth[:, None] * growth)
        np.fill_diagonal(self._mean_covariance[0], self._trusted_sigma**2)


def _are_good(faults: Sequence[str]) -> BoolArray:
    return np.array([not fault for fault in faults])


def _with_covariance_faults(
    faults: list[str], covariance: Float64Array, signal: Float32Array, level: Float32Array
) -> list[str]:
    """Adds the faults that show in `covariance` (n_channels, n_channels): flat between spikes, and shorted."""
    faults = list(faults)
    variance = np.diag(covariance)
    for channel in np.flatnonzero(_are_good(faults) & (variance == 0)):
        faults[channel] = "flat"
    is_correlated = covariance > SHORTED_CORRELATION * np.sqrt(variance[:, None] * variance)
    for channel, earlier in np.argwhere(np.tril(is_correlated, -1)):
        if faults[earlier]:
            continue
        if robust_sigma(signal[channel, None] - signal[earlier]) < SHORTED_SHARE * level[channel]:
            faults[channel] = "shorted"
    return faults


def _level_between_spikes(signal: Float32Array, rate_hz: float) -> Float32Array:
    """Each channel's deviation. The median gives it, unless spikes fill most of the time. The quietest bins then do."""
    width = n_samples(BIN_MS, rate_hz)
    bins = signal[:, : signal.shape[1] // width * width].reshape(len(signal), -1, width)
    quiet_power = np.quantile(np.einsum("cbt,cbt->cb", bins, bins) / width, QUIET_SHARE, axis=1)
    by_quiet_bins = np.sqrt(quiet_power) / LEAST_QUIET_LEVEL
    by_median = robust_sigma(signal)
    return np.asarray(np.clip(by_quiet_bins, by_median / MOST_MEDIAN_EXCESS, by_median), np.float32)


def _typical_part(signal: Float32Array, blank: UInt8Array, rate_hz: float) -> tuple[Float32Array, UInt8Array]:
    """MEASURED_MS of a stretch's second half, in pieces that stand for all but its loudest moments."""
    width = n_samples(PIECE_MS, rate_hz)
    n_wanted = round(MEASURED_MS / PIECE_MS)
    n_pieces = len(blank) // width // 2
    if n_pieces < n_wanted:
        return signal, blank
    pieces = signal[:, -n_pieces * width :].reshape(len(signal), n_pieces, width)
    flags = blank[-n_pieces * width :].reshape(n_pieces, width)

    size = np.abs(pieces[:, :, ::SIZE_STRIDE]).sum(axis=2)
    relative_size = (size / (size.mean(axis=1, keepdims=True) + np.finfo(np.float32).tiny)).mean(axis=0)
    n_blanked = np.count_nonzero(flags, axis=1)
    order = np.lexsort((relative_size, n_blanked))
    n_clear = int(np.count_nonzero(n_blanked == 0))
    lowest, highest = (share * n_clear for share in TYPICAL_SHARES)
    ranks = np.linspace(lowest, highest, n_wanted).astype(int) if n_clear > 2 * n_wanted else np.arange(n_wanted)
    chosen = np.sort(order[ranks])
    return pieces[:, chosen].reshape(len(signal), -1), flags[chosen].ravel()
