"""Waveforms as the engine sees them: whitened, so that distances are in noise deviations."""

import copy
from dataclasses import dataclass, field
from functools import cache, cached_property

import numpy as np

from rtsort.core.arrays import Float32Array, Int32Array, Int64Array
from rtsort.core.model import Noise, n_samples, template_span
from rtsort.core.probe import Probe
from rtsort.engine.conditioning import band
from rtsort.engine.filters.fir import Filters
from rtsort.engine.filters.whitening import stream_whitener, whiten
from rtsort.learning.spikes.snippets import site_table, transform
from rtsort.learning.spikes.sway import Sway

SHAPE_BEFORE_MS = 0.5
SHAPE_AFTER_MS = 1.0
"""Around the extremum: the part of a spike on which units are told apart."""
PEAK_BANDWIDTH = 1.35
TAIL_BANDWIDTH = 0.45
"""Stored snippets keep frequencies up to these shares of the band's upper edge: in that part, and far from it."""


@cache
def snippet_basis(rate_hz: float, upper_edge_hz: float) -> Float32Array:
    """Cosines on a time axis that runs slower around the extremum."""
    n_before, length = template_span(rate_hz)
    time_ms = 1000 * (np.arange(length) - n_before) / rate_hz
    corners_ms = (-2 * SHAPE_BEFORE_MS, -SHAPE_BEFORE_MS, SHAPE_AFTER_MS / 2, 1.5 * SHAPE_AFTER_MS)
    bandwidth = np.interp(time_ms, corners_ms, (TAIL_BANDWIDTH, PEAK_BANDWIDTH, PEAK_BANDWIDTH, TAIL_BANDWIDTH))
    components_per_sample = np.minimum(1.0, 2 * bandwidth * upper_edge_hz / rate_hz)
    n_components = components_per_sample.sum()
    warped_time = (np.cumsum(components_per_sample) - components_per_sample / 2) / n_components
    cosines = np.cos(np.pi * warped_time[:, None] * np.arange(int(n_components)))
    orthonormal, _ = np.linalg.qr(cosines)
    return np.ascontiguousarray(orthonormal.T, np.float32)


@dataclass(frozen=True, eq=False)
class Space:
    """One state of the noise, on one probe, and what follows from it. It carries the tissue's recent sway too."""

    probe: Probe
    noise: Noise
    rate_hz: float
    band_hz: tuple[float, float]
    sway: Sway = field(default_factory=Sway)

    @cached_property
    def whitener(self) -> Filters:
        return stream_whitener(self.noise)

    @cached_property
    def inverse_sigma(self) -> Float32Array:
        """(n_channels,): 1 over the noise deviation, and 0 on channels that are left out."""
        return self.noise.inverse_sigma

    @cached_property
    def n_before(self) -> int:
        """Samples of a template before its extremum."""
        return template_span(self.rate_hz)[0]

    @cached_property
    def template_length(self) -> int:
        return template_span(self.rate_hz)[1]

    @cached_property
    def shape_window(self) -> slice:
        """The samples of a template on which units are told apart."""
        return slice(self.n_before - self.samples(SHAPE_BEFORE_MS), self.n_before + self.samples(SHAPE_AFTER_MS))

    @cached_property
    def basis(self) -> Float32Array:
        """(n_components, template_length), orthonormal. Snippets are stored in it, in about a third of the room."""
        return snippet_basis(self.rate_hz, self.band_hz[1])

    @cached_property
    def widening(self) -> Float32Array:
        """(template_length, template_length): a spike times this is its change with width."""
        return band.widening_matrix(self.band_hz, self.rate_hz, self.n_before, self.template_length)

    @cached_property
    def reach_table(self) -> Int32Array:
        """`Probe.reach`, as a `site_table`."""
        return site_table(self.probe.reach)

    @cached_property
    def core_sizes(self) -> Int64Array:
        """(n_channels,): how many of the first sites in each row of `reach_table` are the channel's core."""
        return np.array([len(core) for core in self.probe.core], np.int64)

    def with_sway(self, sway: Sway) -> "Space":
        """It keeps what has been computed from the noise."""
        swaying = copy.copy(self)
        object.__setattr__(swaying, "sway", sway)
        return swaying

    def samples(self, duration_ms: float) -> int:
        return n_samples(duration_ms, self.rate_hz)

    def core(self, sites: Int32Array) -> Int32Array:
        """The first of a template's `sites`, which hold most of its energy."""
        return self.probe.core[sites[0]]

    def compress(self, waves: Float32Array) -> Float32Array:
        """From (..., template_length) to (..., n_components)."""
        return transform(waves, self.basis.T)

    def compress_rows(self, rows: Float32Array) -> Float32Array:
        """As `compress`, for the result of `cut_rows`."""
        return rows[:, : self.template_length] @ self.basis.T

    def white_template(self, template: Float32Array, sites: Int32Array) -> Float32Array:
        """(n_sites, template_length), from the units of the input to noise deviations."""
        return whiten(self.whitener, template[None], sites, sites, 0, self.template_length)[0]

    def white_shapes(self, compressed: Float32Array, sites: Int32Array) -> Float32Array:
        """From (n_spikes, n_sites, n_components) to (n_spikes, n_core_sites, n_samples): `shape_window`, whitened."""
        window = self.shape_window
        first = max(0, window.start + 1 - self.whitener.taps.shape[1])
        waves = transform(compressed, self.basis[:, first : window.stop])
        return whiten(self.whitener, waves, sites, self.core(sites), window.start - first, window.stop - window.start)
