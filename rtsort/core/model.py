"""The model: everything that has been learned about a recording, as an immutable value."""

from dataclasses import dataclass, replace

import numpy as np

from rtsort.core.arrays import BoolArray, Float32Array, Int32Array
from rtsort.core.probe import Probe
from rtsort.core.records import UNSORTED

TEMPLATE_BEFORE_MS = 1.0
"""How much of a template precedes its extremum."""
TEMPLATE_AFTER_MS = 3.2
"""Long, so that subtracting a spike removes its tail too. Only the start is needed to recognise it."""
LOWEST_LINE_HZ = 40.0
"""Slower regular events may be spikes, so they are never cancelled."""
WHITENING_LOADING = 0.03
"""White noise added to the covariance, so that whitening does not blow up frequencies that hold nothing."""
UNCHECKED_IDENTITY = 0.5
SURE_IDENTITY = 0.95
"""`Quality.identity` of a unit that has not been looked for in this signal yet, and from which on it can be good."""


def n_samples(duration_ms: float, rate_hz: float) -> int:
    """The nearest whole number of samples, at least one."""
    return max(1, round(duration_ms * rate_hz / 1000))


def round_up(count: int, multiple: int) -> int:
    return -(-count // multiple) * multiple


def template_span(rate_hz: float) -> tuple[int, int]:
    """The index of a template's extremum, and its length."""
    before = n_samples(TEMPLATE_BEFORE_MS, rate_hz)
    return before, round_up(before + n_samples(TEMPLATE_AFTER_MS, rate_hz), 8)


@dataclass(frozen=True, eq=False)
class Noise:
    """The band-passed background, in the units of the input.

    The covariance is held as a causal factor of its inverse: white channel `c` is the sum over `k` of
    channel `sites[c, k]` filtered by `taps[c, k]`, whose last tap weighs the present sample.
    """

    sigma: Float32Array
    """(n_channels,): deviation of each channel."""
    common_sigma: float
    """Deviation of what the reference removes."""
    faults: tuple[str, ...]
    """Per channel: why it is left out, or the empty string."""
    sites: Int32Array
    """(n_channels, n_neighbours)."""
    taps: Float32Array
    """(n_channels, n_neighbours, n_taps)."""
    lines_hz: tuple[float, ...] = ()
    """The fundamentals of steady interference, which the engine cancels."""
    patterns: tuple[Float32Array, ...] = ()
    """Each (n_channels,): the size on every channel of a noise that distant sites share, which it cancels too."""

    @property
    def good(self) -> BoolArray:
        """(n_channels,): whether each channel is used."""
        return np.array([not fault for fault in self.faults])

    @property
    def inverse_sigma(self) -> Float32Array:
        """(n_channels,): 1 / sigma, and 0 on channels that are left out."""
        return np.divide(1, self.sigma, out=np.zeros(len(self.sigma), np.float32), where=self.good)


@dataclass(frozen=True)
class Sizes:
    """How a unit's spikes vary around its template: after a rest, and at once after another spike.

    A size is a share of the template. A widening is the share by which a spike lasts longer than the template.
    """

    usual: float = 1.0
    usual_sd: float = 0.1
    in_burst: float = 0.85
    in_burst_sd: float = 0.25
    smallest: float = 0.0
    """Older models hold a lower limit on sizes here. It is kept in the file, and has no effect."""
    widening: float = 0.0
    widening_sd: float = 0.03
    burst_widening: float = 0.08
    burst_widening_sd: float = 0.15


@dataclass(frozen=True)
class Quality:
    """How far a unit can be trusted. docs/method.md defines each figure."""

    snr_peak: float = 0.0
    snr_energy: float = 0.0
    snr_mahalanobis: float = 0.0
    noise_distance: float = 0.0
    refractory_violations: float = 0.0
    nearest_unit: int | None = None
    separation: float | None = None
    miss_rate: float = 0.0
    false_rate: float = 0.0
    verdict: str = "multi-unit"
    provisional: bool = False
    """It cannot be judged yet: it has had too few spikes since it last changed, or its `identity` is not sure."""
    identity: float = 1.0
    """The probability that it is the neuron that had this id before the model was loaded, or the tissue jumped."""


@dataclass(frozen=True, eq=False)
class Unit:
    """One template and what is known of its spikes."""

    id: int
    sites: Int32Array
    """(n_sites,): the template's rows of the probe, the one it is centred on first."""
    template: Float32Array
    """(n_sites, n_samples): the mean band-passed waveform, laid out as `template_span` says."""
    rate_hz: float
    sizes: Sizes = Sizes()
    noise_gain: float = 1.0
    """Variance of the unit's filter output between spikes, over what the noise model predicts."""
    hidden: bool = False
    """The template only soaks up background that a weak unit might claim. Its matches are not that unit's."""
    quality: Quality = Quality()
    name: str = ""
    muted: bool = False
    """Its spikes are stored but not published."""
    merged_into: int | None = None
    """A user has merged it: its matches carry this id."""
    dropped: bool = False
    """A user has dropped it, so it stays hidden."""
    silent: bool = False
    """It is hidden, and its matches are no spikes of their own: artefacts, or the far reach of a larger spike."""
    misfit_share: float = 0.0
    """The share of its energy that the template has lately failed to explain, as when it lags behind a drift."""
    curated: bool = False
    """It was imported from a user's sorting, so it is neither split, nor merged with another such unit."""

    @property
    def label(self) -> int:
        """The id that its matches carry."""
        if self.hidden:
            return UNSORTED
        return self.id if self.merged_into is None else self.merged_into

    @property
    def peak(self) -> float:
        """The template's signed extremum on its first site."""
        return float(self.template[0, np.abs(self.template[0]).argmax()])


@dataclass(frozen=True, eq=False)
class Model:
    """Noise and templates for one probe, rate and pass band. Filters and thresholds follow from these."""

    rate_hz: float
    band_hz: tuple[float, float]
    probe: Probe
    noise: Noise
    templates: tuple[Unit, ...] = ()
    """Every template, the hidden ones included."""
    next_id: int = 0
    """Ids below this are used up."""
    shift_um: float | None = None
    """How far the tissue has moved up the probe since learning began. None if the probe cannot show that."""

    @property
    def units(self) -> tuple[Unit, ...]:
        """The units whose ids are published."""
        return tuple(unit for unit in self.templates if not unit.hidden and unit.merged_into is None)

    def unchecked(self) -> "Model":
        """This model as it stands before another signal: nothing in it is sure, and no unit is good."""
        templates = []
        for unit in self.templates:
            if not unit.hidden or unit.dropped:
                verdict = "multi-unit" if unit.quality.verdict == "good" else unit.quality.verdict
                quality = replace(unit.quality, verdict=verdict, provisional=True, identity=UNCHECKED_IDENTITY)
                unit = replace(unit, quality=quality)
            templates.append(unit)
        return replace(self, templates=tuple(templates))

    def channel(self, unit: Unit) -> int:
        """The channel of the stream on which a unit is centred."""
        return int(self.probe.channels[unit.sites[0]])

    def position_um(self, unit: Unit) -> tuple[float, float]:
        """The centre of the template's energy."""
        energy = (unit.template.astype(np.float64) ** 2).sum(axis=1)
        x_um, y_um = energy @ self.probe.positions_um[unit.sites] / energy.sum()
        return float(x_um), float(y_um)
