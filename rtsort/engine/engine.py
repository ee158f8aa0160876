"""The engine: holds the kernels' state, and swaps models between blocks."""

from functools import partial
from typing import Any

import numpy as np

from rtsort.core.arrays import Float32Array, Float64Array, FloatArray, Int64Array, UInt8Array
from rtsort.core.model import Model, Noise
from rtsort.core.probe import unknown_layout
from rtsort.core.records import NO_SPIKES, Spikes
from rtsort.core.settings import Settings
from rtsort.engine.compiled import Compiled, compile_model
from rtsort.engine.conditioning import band, chain
from rtsort.engine.filters.fir import TAP_GROUP
from rtsort.engine.filters.stream import LAST_SPIKE, N_MATCHES, N_OVERLOADED, NEVER, NOW, Found, new_stream
from rtsort.engine.filters.timing import timing_for
from rtsort.engine.gap_edges import GapEdges
from rtsort.engine.kernels.jit import bound, kernel
from rtsort.engine.linear import unmixing
from rtsort.engine.spike_log import SpikeLog
from rtsort.engine.subtractive import deconfusion
from rtsort.engine.subtractive.pursuit import new_workspace
from rtsort.engine.subtractive.tables import Tables

LONGEST_BLOCK = 4096
"""The most samples that one call takes. It bounds the room needed for spikes."""
OTHER_NOISE = 0.5
"""A model whose noise differs by this share on a channel starts that channel's running level afresh."""
_SPARE_SPIKES = 8
"""Room per label, beyond a spike in every half refractory period of a block."""


def _unmeasured_noise(n_channels: int) -> Noise:
    """With every channel left out."""
    return Noise(
        sigma=np.ones(n_channels, np.float32),
        common_sigma=0.0,
        faults=("unmeasured",) * n_channels,
        sites=np.zeros((n_channels, 1), np.int32),
        taps=np.zeros((n_channels, 1, TAP_GROUP), np.float32),
    )


@kernel
def _carry_over(
    old_ids: Int64Array,
    old_history: Float64Array,
    ids: Int64Array,
    history: Float64Array,
    last_inverse_sigma: Float32Array,
    inverse_sigma: Float32Array,
    level: Float32Array,
) -> None:
    """Write each unit's `history`, and bring the stream's `last_inverse_sigma` and `level` up to date."""
    old_row = 0
    for row in range(len(ids)):
        history[row, :] = 0
        history[row, LAST_SPIKE] = NEVER
        for _ in range(len(old_ids)):  # Units keep their order, so the next row is nearly always the one.
            is_same = old_ids[old_row] == ids[row]
            if is_same:
                for column in range(history.shape[1]):
                    history[row, column] = old_history[old_row, column]
            old_row = (old_row + 1) % len(old_ids)
            if is_same:
                break
    for c in range(len(level)):
        if abs(inverse_sigma[c] - last_inverse_sigma[c]) > OTHER_NOISE * last_inverse_sigma[c]:
            level[c] = 1
        last_inverse_sigma[c] = inverse_sigma[c]


class Engine:
    """Sorts with one model at a time. Its clock is the number of samples it has been given."""

    def __init__(self, n_channels: int, rate_hz: float, settings: Settings, keeps_matches: bool = False) -> None:
        """If it `keeps_matches`, they build up until `take_matches`, which has to come before each `install`."""
        self.timing = timing_for(settings, rate_hz)
        self._settings = settings
        self._n_channels = n_channels
        self._keeps_matches = keeps_matches
        band_hz = band.pass_band_hz(settings, rate_hz)
        empty_model = Model(rate_hz, band_hz, unknown_layout(n_channels), _unmeasured_noise(n_channels))
        self.band_pass_only = self.compiled = compile_model(empty_model, settings)
        """With this model the engine only band-passes."""
        self._conditioner = chain.new_conditioner(band_hz, rate_hz, n_channels)
        self._stream = new_stream(n_channels, self.timing)
        self._log = SpikeLog(self._stream.clock, self.compiled.labels)
        self._n_logged = 0
        self._gap_edges: GapEdges | None = None
        self._no_raw = np.empty((0, n_channels), np.float32)
        self._machine_code: Any = None
        self._history = np.empty((0, N_MATCHES + 1))
        self._state: tuple[Any, ...] = ()
        """The kernel's arguments that depend on the form of Deconfusion."""
        self.install(self.band_pass_only)

    @property
    def now(self) -> int:
        return int(self._stream.clock[NOW])

    def take_overloaded(self) -> int:
        """At how many samples since the last call the bound on work has cut a fit short."""
        n_overloaded = int(self._stream.clock[N_OVERLOADED])
        self._stream.clock[N_OVERLOADED] = 0
        return n_overloaded

    def take_matches(self) -> Found:
        self._n_logged = 0
        return self._log.take()

    def kept_spikes(self, offset: int) -> Spikes:
        """Of the matches that have not been taken, with `offset` added to their samples."""
        return self._log.spikes(self.compiled.labels, 0, self._n_logged, offset)

    def install(self, compiled: Compiled) -> None:
        """Use another model from the next sample on."""
        stream = self._stream
        history = np.empty((len(compiled.ids), N_MATCHES + 1))
        _carry_over(
            self.compiled.ids,
            self._history,
            compiled.ids,
            history,
            stream.inverse_sigma,
            compiled.bank.inverse_sigma,
            stream.level,
        )
        if isinstance(compiled.tables, Tables):
            self._state = self._subtractive_state(len(compiled.tables.filters.unit), compiled.model.rate_hz, history)
        else:
            self._state = self._linear_state(compiled.ids, history)
        self.compiled = compiled
        self._history = history
        self._conditioner = chain.with_cleaning(self._conditioner, compiled.cleaning, compiled.model.rate_hz)
        self._bind()

    def withhold(self, n_samples: int) -> None:
        """Blank the next `n_samples`, and restart the band-pass after them."""
        chain.withhold(self._conditioner, n_samples)

    def skip(self, n_samples: int) -> None:
        """The next samples come after a gap of `n_samples`, which the engine's clock leaves out."""
        self._gap_edges = self._gap_edges or GapEdges(self._stream, self.timing)
        self._gap_edges.note_gap(n_samples, self.compiled.bank)
        self.withhold(1)

    def process(
        self, raw: Float32Array, signal: Float32Array, blank: UInt8Array, at: int, offset: int = 0
    ) -> tuple[Spikes, bool]:
        """Sort `raw`: C-ordered, (at most LONGEST_BLOCK, n_channels).

        The conditioned samples are left in `signal[:, at:]`, and their blanking in `blank[at:]`. These are C-ordered
        too, of (n_channels, length) and (length,).
        Returns the spikes that became due, with `offset` added to their samples, and whether any sample was blanked.
        """
        first = self._n_logged
        if self._gap_edges:
            end, any_blank = self._advance_after_gap(self._gap_edges, raw, signal, blank, at)
        else:
            end, any_blank = self._advance(raw, signal, blank, at, len(raw))
        if end == first:
            return NO_SPIKES, any_blank
        spikes = self._log.spikes(self.compiled.labels, first, end, offset)
        if self._keeps_matches:
            self._note_logged(end)
        else:
            self._log.clear()
        return spikes, any_blank

    def match(self, signal: FloatArray, blank: UInt8Array) -> None:
        """Sort a `signal` (n_channels, any length) that is already conditioned, and keep the matches."""
        signal = np.ascontiguousarray(signal, np.float32)
        blank = np.ascontiguousarray(blank, np.uint8)
        for at in range(0, len(blank), LONGEST_BLOCK):
            n_logged, _ = self._advance(self._no_raw, signal, blank, at, min(LONGEST_BLOCK, len(blank) - at))
            self._note_logged(n_logged)

    def _note_logged(self, n_logged: int) -> None:
        self._n_logged = n_logged
        if n_logged > self._most_logged:
            self._bind()

    def _bind(self) -> None:
        """Make sure of room for the next block's spikes, and give the kernel the arguments that stay the same."""
        compiled = self.compiled
        shortest_interval = max(1, self.timing.refractory // 2)
        most_per_block = len(compiled.labels.unit) * (LONGEST_BLOCK // shortest_interval + _SPARE_SPIKES)
        self._log.make_room(most_per_block)
        rows = self._log.rows
        self._most_logged = len(rows.time) - most_per_block

        arguments = (self._conditioner, self._stream, compiled.bank, compiled.tables, self.timing, *self._state, rows)
        if not self._machine_code:
            advance = unmixing.advance if self._settings.deconfusion == "linear" else deconfusion.advance
            self._machine_code = bound(advance, *arguments, self._no_raw, self._no_raw, np.empty(0, np.uint8), 0, 0)
        self._advance = partial(self._machine_code, *arguments)

    def _advance_after_gap(
        self, edges: GapEdges, raw: Float32Array, signal: Float32Array, blank: UInt8Array, at: int
    ) -> tuple[int, bool]:
        """As `_advance`, and with the spikes that the gap has cut off."""
        log = self._log
        start, rest = raw[: edges.n_needed], raw[edges.n_needed :]
        log.add_unsorted(edges.take_spikes_before())
        first = len(log)
        end, any_blank = self._advance(start, signal, blank, at, len(start))
        log.add_unsorted(edges.add(start, log.rows.sample[first:end], self.compiled.bank))
        if not edges.n_needed:
            self._gap_edges = None
            any_blank |= self._advance(rest, signal, blank, at + len(start), len(rest))[1]
        return len(log), any_blank

    def _subtractive_state(self, n_groups: int, rate_hz: float, history: Float64Array) -> tuple[Any, ...]:
        """The filters are run again over the residual, so only the allowance is carried over."""
        old_running, old_work = self._state or (None, None)
        if old_running and old_work and len(old_running.is_stale) == n_groups:  # As nearly always.
            deconfusion.restart(old_running)
            return old_running, old_work._replace(history=history)
        running = deconfusion.new_running_filters(self._n_channels, n_groups, self.timing, rate_hz)
        work = new_workspace(self._n_channels, n_groups, self.timing, history)
        work.counters["allowance"] = old_work.counters["allowance"] if old_work else running.most_allowance
        return running, work

    def _linear_state(self, ids: Int64Array, history: Float64Array) -> tuple[Any, ...]:
        """Units that stay keep their filters' outputs."""
        outputs = unmixing.new_outputs(self.timing, history)
        if self._state:
            (old_outputs,) = self._state
            _, old_rows, new_rows = np.intersect1d(self.compiled.ids, ids, return_indices=True)
            outputs.filtered[new_rows] = old_outputs.filtered[old_rows]
            outputs.unmixed[new_rows] = old_outputs.unmixed[old_rows]
        return (outputs,)
