"""Follows the background: each channel's level and health, and the covariance between spikes."""

from collections.abc import Sequence

import numpy as np

from rtsort.core.arrays import BoolArray, Float32Array, Float64Array, UInt8Array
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
SIZE_STRIDE = 8
"""The pieces are chosen by looking at one sample in this many."""
QUIET_SHARE = 0.1
LEAST_QUIET_LEVEL = 0.5
"""In noise alone, this share of the milliseconds stays under a level of no less than this many deviations."""
MOST_MEDIAN_EXCESS = 3
"""Spikes are taken to raise the median by no more than this factor."""
MEMORY_STRETCHES = 8
"""The covariance is averaged over this many."""
LEVEL_JUMP = 1.4
LEVEL_FALL = 1.25
"""A channel whose level rises or falls by these factors makes the old covariance worthless."""
SPELL_RATIO = 1.3
CALM_RISE = 1.02
"""A channel is in a noisy spell while its level is this many times the calm one, which rises this much per stretch."""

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


def find_faults(sigma: Float32Array, before: tuple[str, ...] | None) -> list[str]:
    """Per channel: "flat", "noisy" or the empty string, from its deviation. `before` are the last faults."""
    is_alive = sigma > 0
    can_compare = is_alive.sum() >= FEWEST_COMPARED_CHANNELS
    typical = float(np.median(sigma[is_alive])) if is_alive.any() else 0.0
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
    return NoiseTracker(probe, rate_hz).update(signal, blank, common_sigma)


class NoiseTracker:
    """Follows the noise through the stretches that it is shown."""

    def __init__(self, probe: Probe, rate_hz: float, noise: Noise | None = None) -> None:
        self.in_noisy_spell: BoolArray = np.zeros(probe.n_channels, bool)
        """Per channel, whether the noise is well above what it has been for the last minute or so."""
        self._noise = noise
        self._rate_hz = rate_hz
        self._estimator = CovarianceEstimator(probe, rate_hz)
        self._mean_covariance = np.zeros(self._estimator.shape)
        self._mean_level: Float64Array = np.zeros(probe.n_channels)
        self._n_averaged = 0
        self._calm_sigma: Float32Array | None = None

    def update(self, residual: Float32Array, blank: UInt8Array, common_sigma: float | None = None) -> Noise | None:
        """Learn from (n_channels, n_samples) whose known spikes have been subtracted. None until there is a signal."""
        residual, blank = _typical_part(residual, blank, self._rate_hz)
        usable = np.flatnonzero(blank == 0)
        if len(usable) < n_samples(LEAST_MEASURED_MS, self._rate_hz):
            return self._noise
        level = _level_between_spikes(residual[:, usable], self._rate_hz)
        faults = find_faults(level, self._noise.faults if self._noise else None)
        if all(faults):
            return self._noise
        covariance = self._estimator.measure(residual, blank, level * _are_good(faults))
        faults = _with_covariance_faults(faults, covariance[0], residual, level)
        if all(faults):
            return self._noise

        is_good = _are_good(faults)
        self._average_in(covariance, level, is_good)
        mean_sigma = np.sqrt(np.diag(self._mean_covariance[0]))
        inverse_sigma = np.divide(1, mean_sigma, out=np.zeros_like(mean_sigma), where=is_good)
        sigma = np.where(inverse_sigma > 0, mean_sigma, level).astype(np.float32)
        self._follow_spells(sigma, is_good)

        if common_sigma is None:
            common_sigma = self._noise.common_sigma if self._noise else 0.0
        sites, taps = self._estimator.whitener(self._mean_covariance, inverse_sigma)
        self._noise = Noise(sigma, common_sigma, tuple(faults), sites, taps)
        return self._noise

    def _average_in(self, covariance: Float64Array, level: Float32Array, is_good: BoolArray) -> None:
        has_changed = (level > LEVEL_JUMP * self._mean_level) | (self._mean_level > LEVEL_FALL * level)
        if (is_good & has_changed).any():
            self._n_averaged = 0
        self._n_averaged = min(self._n_averaged + 1, MEMORY_STRETCHES)
        self._mean_level = (self._mean_level + (level - self._mean_level) / self._n_averaged) * is_good
        self._mean_covariance += (covariance - self._mean_covariance) / self._n_averaged

    def _follow_spells(self, sigma: Float32Array, is_good: BoolArray) -> None:
        last_calm_sigma = sigma if self._calm_sigma is None else self._calm_sigma
        self._calm_sigma = np.minimum(sigma, CALM_RISE * np.where(is_good, last_calm_sigma, np.inf))
        self.in_noisy_spell = sigma > SPELL_RATIO * self._calm_sigma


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
    """MEASURED_MS of a stretch's second half, in pieces of middling power, so that no burst passes for noise."""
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
    first = max(0, n_clear // 2 - n_wanted)
    chosen = np.sort(order[first : first + n_wanted])
    return pieces[:, chosen].reshape(len(signal), -1), flags[chosen].ravel()
