"""The engine: holds the kernels' state, and swaps models between blocks."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from rtsort.core.arrays import Float32Array, FloatArray, Int32Array, Int64Array, IntArray, UInt8Array
from rtsort.core.model import Model, Noise
from rtsort.core.probe import unknown_layout
from rtsort.core.records import UNSORTED, Spikes
from rtsort.core.settings import Settings
from rtsort.engine import gap_edges
from rtsort.engine.conditioning import band, chain
from rtsort.engine.confidence import confidence, least_error
from rtsort.engine.filters.bank import Bank, build_bank
from rtsort.engine.filters.fir import TAP_GROUP
from rtsort.engine.filters.stream import N_OVERLOADED, NEVER, NOW, Found, new_found, new_stream
from rtsort.engine.filters.timing import timing_for
from rtsort.engine.kernels.jit import bound
from rtsort.engine.linear import unmixing
from rtsort.engine.linear.design import LinearTables, build_linear_tables
from rtsort.engine.subtractive import deconfusion
from rtsort.engine.subtractive.pursuit import new_workspace
from rtsort.engine.subtractive.tables import Tables, build_tables

LONGEST_BLOCK = 4096
"""The most samples that one call takes. It bounds the room needed for spikes."""
OTHER_NOISE = 0.5
"""A model whose noise differs by this share on a channel starts that channel's running level afresh."""
_SPARE_SPIKES = 8
"""Room per label, beyond a spike in every half refractory period of a block."""


@dataclass(frozen=True, eq=False)
class Compiled:
    """A model with its tables, ready to be swapped in."""

    model: Model
    bank: Bank
    tables: Tables | LinearTables
    ids: Int64Array
    """(n_templates,)."""
    labels: Int32Array
    """Indexed by `Found.which`, as are the arrays below: negative indices reach the unexplained spikes."""
    channels: Int32Array
    peaks: Float32Array
    """What turns `Found.size` into an amplitude, in the units of the input."""
    least_errors: Float32Array
    """See `confidence.least_error`."""


def compile_model(model: Model, settings: Settings) -> Compiled:
    timing = timing_for(settings, model.rate_hz)
    bank = build_bank(model)
    build = build_linear_tables if settings.deconfusion == "linear" else build_tables

    # Rows for each template's own spikes, for its matches that are too small, and for each channel from the last.
    model.probe.is_wide  # noqa: B018 - It is cached, and the swap then finds it ready.
    units = model.templates
    n_channels = model.probe.n_channels
    n_unsorted_rows = len(units) + n_channels
    labels = [unit.label for unit in units]
    main_sites = [unit.sites[0] for unit in units]
    peaks = [unit.peak for unit in units]
    least_errors = [least_error(unit) for unit in units]
    return Compiled(
        model=model,
        bank=bank,
        tables=build(model, bank, timing),
        ids=np.array([unit.id for unit in units], np.int64),
        labels=np.array(labels + [UNSORTED] * n_unsorted_rows, np.int32),
        channels=model.probe.channels[[*main_sites, *main_sites, *reversed(range(n_channels))]],
        peaks=np.array(peaks + peaks + [1] * n_channels, np.float32),
        least_errors=np.array(least_errors + [1] * n_unsorted_rows, np.float32),
    )


def _unmeasured_noise(n_channels: int) -> Noise:
    """With every channel left out."""
    return Noise(
        sigma=np.ones(n_channels, np.float32),
        common_sigma=0.0,
        faults=("unmeasured",) * n_channels,
        sites=np.zeros((n_channels, 1), np.int32),
        taps=np.zeros((n_channels, 1, TAP_GROUP), np.float32),
    )


class Engine:
    """Sorts with one model at a time. Its clock is the number of samples it has been given."""

    def __init__(self, n_channels: int, rate_hz: float, settings: Settings) -> None:
        self.timing = timing_for(settings, rate_hz)
        self._settings = settings
        self._n_channels = n_channels
        band_hz = band.pass_band_hz(settings, rate_hz)
        self._conditioner = chain.new_conditioner(band_hz, rate_hz, n_channels)
        self._stream = new_stream(n_channels, self.timing)
        self._no_raw = np.empty((0, n_channels), np.float32)
        self._machine_code: Any = None
        self._rows: dict[int, int] = {}
        """Each template's place in the model, by id."""
        self._last_spike = np.empty(0, np.int64)
        self._state: tuple[Any, ...] = ()
        """The kernel's arguments that depend on the form of Deconfusion."""
        self._found = new_found(0)
        self._before_gap: list[gap_edges.EdgeSpike] = []
        self._after_gap: Float32Array | None = None
        """The samples since a gap, while they are too few to look for spikes in."""
        self._published_after_gap: list[int] = []
        empty_model = Model(rate_hz, band_hz, unknown_layout(n_channels), _unmeasured_noise(n_channels))
        self.band_pass_only = compile_model(empty_model, settings)
        """With this model the engine only band-passes."""
        self.install(self.band_pass_only)

    @property
    def now(self) -> int:
        return int(self._stream.clock[NOW])

    def take_overloaded(self) -> int:
        """At how many samples since the last call the bound on work has cut a fit short."""
        n_overloaded = int(self._stream.clock[N_OVERLOADED])
        self._stream.clock[N_OVERLOADED] = 0
        return n_overloaded

    def install(self, compiled: Compiled) -> None:
        """Use another model from the next sample on."""
        ids = compiled.ids.tolist()
        new_rows = np.array([row for row, unit in enumerate(ids) if unit in self._rows], np.intp)
        old_rows = np.array([self._rows[unit] for unit in ids if unit in self._rows], np.intp)
        last_spike = np.full(len(compiled.ids), NEVER)
        last_spike[new_rows] = self._last_spike[old_rows]
        tables = compiled.tables
        old_state = self._state
        if isinstance(tables, Tables):
            tables = tables.aligned()
            self._state = self._subtractive_state(len(tables.filters.unit), compiled.model.rate_hz, last_spike)
            if old_state:
                self._state[1].recent_matches[new_rows] = old_state[1].recent_matches[old_rows]
        else:
            self._state = self._linear_state(old_rows, new_rows, last_spike)
        self.compiled = compiled
        self._rows = {unit: row for row, unit in enumerate(ids)}
        self._last_spike = last_spike
        self._conditioner = chain.with_noise(self._conditioner, compiled.model, self._settings.reference)
        last_inverse_sigma = self._stream.inverse_sigma
        has_other_noise = np.abs(compiled.bank.inverse_sigma - last_inverse_sigma) > OTHER_NOISE * last_inverse_sigma
        self._stream.level[has_other_noise] = 1
        self._stream.inverse_sigma[:] = compiled.bank.inverse_sigma

        shortest_interval = max(1, self.timing.refractory // 2)
        most_spikes = len(compiled.labels) * (LONGEST_BLOCK // shortest_interval + _SPARE_SPIKES)
        if most_spikes > len(self._found.time):
            self._found = new_found(2 * most_spikes)

        arguments = (self._conditioner, self._stream, compiled.bank, tables, self.timing, *self._state, self._found)
        if not self._machine_code:
            kernel = unmixing.advance if self._settings.deconfusion == "linear" else deconfusion.advance
            self._machine_code = bound(kernel, *arguments, self._no_raw, self._no_raw, np.empty(0, np.uint8), 0, 0)
        self._advance = partial(self._machine_code, *arguments)

    def withhold(self, n_samples: int) -> None:
        """Blank the next `n_samples`, and restart the band-pass after them."""
        chain.withhold(self._conditioner, n_samples)

    def skip(self, n_samples: int) -> None:
        """The next samples come after a gap of `n_samples`, which the engine's clock leaves out."""
        self._before_gap += gap_edges.spikes_before_gap(self._stream, self.compiled.bank, self.timing)
        # They go out with the next samples, whose offset from this clock includes the gap.
        self._before_gap = [spike._replace(sample=spike.sample - n_samples) for spike in self._before_gap]
        self._after_gap = self._no_raw
        self._published_after_gap = []
        self.withhold(1)

    def process(self, raw: Float32Array, signal: Float32Array, blank: UInt8Array, at: int) -> tuple[Found | None, bool]:
        """Sort `raw`: C-ordered, (at most LONGEST_BLOCK, n_channels).

        The conditioned samples are left in `signal[:, at:]`, and their blanking in `blank[at:]`. These are C-ordered
        too, of (n_channels, length) and (length,).
        Returns the spikes that became due, if any, and whether any sample was blanked.
        """
        if self._after_gap is not None:
            return self._process_after_gap(self._after_gap, raw, signal, blank, at)
        n_found, any_blank = self._advance(raw, signal, blank, at, len(raw))
        found = self._copy_found(n_found) if n_found else None
        return found, any_blank

    def match(self, signal: FloatArray, blank: UInt8Array) -> Found:
        """Sort a `signal` (n_channels, any length) that is already conditioned. `blank` is (length,)."""
        signal = np.ascontiguousarray(signal, np.float32)
        blank = np.ascontiguousarray(blank, np.uint8)
        parts = [self._copy_found(0)]
        for at in range(0, len(blank), LONGEST_BLOCK):
            n_samples = min(LONGEST_BLOCK, len(blank) - at)
            n_found, _ = self._advance(self._no_raw, signal, blank, at, n_samples)
            parts.append(self._copy_found(n_found))
        return join_found(parts)

    def label(self, found: Found, offset: int) -> Spikes:
        """Spikes of the installed model, with `offset` added to their samples."""
        if NEVER in found.sample.tolist():
            is_published = found.sample != NEVER
            found = Found._make([column[is_published] for column in found])
        compiled = self.compiled
        rows = found.which
        return Spikes(
            found.sample + offset,
            compiled.labels[rows],
            compiled.channels[rows],
            compiled.peaks[rows] * found.size,
            confidence(found.lead, found.foreign, compiled.least_errors[rows]),
        )

    def _process_after_gap(
        self, since_gap: Float32Array, raw: Float32Array, signal: Float32Array, blank: UInt8Array, at: int
    ) -> tuple[Found, bool]:
        """As `process`, and with the spikes that the gap has cut off."""
        n_needed = gap_edges.BASELINE_MARGINS * gap_edges.margin_samples(self.timing) - len(since_gap)
        first, rest = raw[:n_needed], raw[n_needed:]
        n_found, any_blank = self._advance(first, signal, blank, at, len(first))
        parts = [_as_unsorted(self._before_gap), self._copy_found(n_found)]
        self._published_after_gap += [sample for sample in parts[1].sample.tolist() if sample != NEVER]
        self._before_gap = []
        self._after_gap = np.concatenate([since_gap, first])
        if len(first) == n_needed:
            cut_off = gap_edges.spikes_after_gap(
                self._after_gap, self._published_after_gap, self._stream, self.compiled.bank, self.timing
            )
            self._after_gap = None
            n_found, any_later_blank = self._advance(rest, signal, blank, at + n_needed, len(rest))
            parts += [_as_unsorted(cut_off), self._copy_found(n_found)]
            any_blank |= any_later_blank
        return join_found(parts), any_blank

    def _copy_found(self, n_found: int) -> Found:
        columns: list[Any] = [column[:n_found].copy() for column in self._found]
        return Found(*columns)

    def _subtractive_state(self, n_groups: int, rate_hz: float, last_spike: Int64Array) -> tuple[Any, ...]:
        """The filters are run again over the residual, so only the allowance is carried over."""
        if self._state and len(self._state[0].is_stale) == n_groups:  # As nearly always. Allocating would take longer.
            running, work = self._state
            running.is_stale[:] = True
            running.quiet_until[:] = 0
            running.largest[:] = 0
            return running, work._replace(last_spike=last_spike, recent_matches=np.zeros((len(last_spike), 2)))
        running = deconfusion.new_running_filters(self._n_channels, n_groups, self.timing, rate_hz)
        work = new_workspace(self._n_channels, n_groups, self.timing, last_spike)
        if self._state:
            _, old_work = self._state
            work.counters["allowance"] = old_work.counters["allowance"]
        else:
            work.counters["allowance"] = running.most_allowance
        return running, work

    def _linear_state(self, old_rows: IntArray, new_rows: IntArray, last_spike: Int64Array) -> tuple[Any, ...]:
        """Units that stay, and move from `old_rows` to `new_rows`, keep their filters' outputs."""
        outputs = unmixing.new_outputs(self.timing, last_spike)
        if self._state:
            (old_outputs,) = self._state
            outputs.filtered[new_rows] = old_outputs.filtered[old_rows]
            outputs.unmixed[new_rows] = old_outputs.unmixed[old_rows]
        return (outputs,)


def _as_unsorted(spikes: list[gap_edges.EdgeSpike]) -> Found:
    found = new_found(len(spikes))
    for row, (sample, site, peak) in enumerate(spikes):
        found.time[row] = found.sample[row] = sample
        found.which[row] = -1 - site
        found.size[row] = peak
    return found


def join_found(parts: list[Found]) -> Found:
    return Found(*(np.concatenate(column) for column in zip(*parts, strict=True)))
