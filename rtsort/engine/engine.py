"""The engine: holds the kernels' state, and swaps models between blocks."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from rtsort.arrays import Array
from rtsort.engine import band, conditioning, linear, subtractive
from rtsort.engine.bank import Bank, Subtractive, build_bank, build_subtractive, white_templates
from rtsort.engine.jit import bound
from rtsort.engine.pursuit import new_workspace
from rtsort.engine.stream import NEVER, NOW, Found, new_stream
from rtsort.engine.timing import timing_for
from rtsort.model import Model, Noise
from rtsort.probe.geometry import unknown_layout
from rtsort.records import UNSORTED, Spikes
from rtsort.settings import Settings

LONGEST_BLOCK = 4096
"""The most samples that one call takes. It bounds the room needed for spikes."""


@dataclass(frozen=True, eq=False)
class Compiled:
    """A model with its tables, ready to be swapped in."""

    model: Model
    bank: Bank
    tables: Subtractive | linear.Linear
    ids: Array
    labels: Array
    """Indexed by `Found.which`, as are `channels` and `peaks`: negative indices reach the unexplained spikes."""
    channels: Array
    peaks: Array


def compile_model(model: Model, settings: Settings, white: list[Array] | None = None) -> Compiled:
    """Build the tables. `white` saves whitening the templates again."""
    timing, units, n_channels = timing_for(settings, model.rate_hz), model.templates, model.probe.n_channels
    white = white_templates(model) if white is None else white
    build = linear.build_linear if settings.deconfusion == "linear" else build_subtractive
    return Compiled(
        model,
        build_bank(model, white, timing),
        build(model, white, timing),
        np.array([unit.id for unit in units], np.int64),
        np.array([unit.label for unit in units] + [UNSORTED] * (len(units) + n_channels), np.int32),
        model.probe.channels[[unit.sites[0] for unit in units] * 2 + [*reversed(range(n_channels))]],
        np.array([unit.peak for unit in units] * 2 + [1] * n_channels, np.float32),
    )


class Engine:
    """Sorts with one model at a time. Its clock is the number of samples it has been given."""

    def __init__(self, n_channels: int, rate_hz: float, settings: Settings) -> None:
        self.timing = timing_for(settings, rate_hz)
        self._settings, self._n_channels = settings, n_channels
        band_hz = band.pass_band_hz(settings, rate_hz)
        self._conditioner = conditioning.new_conditioner(band_hz, rate_hz, n_channels)
        self._stream = new_stream(n_channels, self.timing)
        self._no_raw = np.empty((0, n_channels), np.float32)
        self._code: Any = None
        self._ids = np.empty(0, np.int64)
        self._state: tuple[Any, ...] = self._new_state(0)
        unmeasured = Noise(np.ones(n_channels, np.float32), 0.0, ("unmeasured",) * n_channels,
                           np.zeros((n_channels, 1), np.int32), np.zeros((n_channels, 1, 4), np.float32))  # fmt: skip
        self.deaf = compile_model(Model(rate_hz, band_hz, unknown_layout(n_channels), unmeasured), settings)
        """With this model the engine only band-passes."""
        self.install(self.deaf)

    @property
    def now(self) -> int:
        return int(self._stream.clock[NOW])

    def install(self, compiled: Compiled) -> None:
        """Use another model from the next sample on. Units that stay keep their filters' state."""
        state = self._new_state(len(compiled.ids))
        _, old, new = np.intersect1d(self._ids, compiled.ids, assume_unique=True, return_indices=True)
        for before, after in zip(self._per_unit(self._state), self._per_unit(state), strict=True):
            after[new] = before[old]
        self.compiled, self._ids, self._state = compiled, compiled.ids, state
        self._conditioner = conditioning.with_noise(self._conditioner, compiled.model, self._settings.reference)
        room = len(compiled.labels) * (LONGEST_BLOCK // max(1, self.timing.refractory // 2) + 8)
        self._found = Found(np.empty(room), np.empty(room, np.int32), np.empty(room, np.float32))

        arguments = (self._conditioner, self._stream, compiled.bank, compiled.tables, self.timing, *state, self._found)
        if not self._code:
            kernel = linear.advance if self._settings.deconfusion == "linear" else subtractive.advance
            self._code = bound(kernel, *arguments, self._no_raw, self._no_raw, np.empty(0, np.uint8), 0, 0)
        self._advance = partial(self._code, *arguments)

    def withhold(self, n: int) -> None:
        """Blank the next `n` samples, and restart the band-pass after them."""
        conditioning.withhold(self._conditioner, n)

    def process(self, raw: Array, signal: Array, blank: Array, at: int) -> tuple[Found | None, bool]:
        """Sort `raw`: C-ordered float32, (at most LONGEST_BLOCK, n_channels).

        The conditioned samples are left in `signal[:, at:]`, and their blanking in `blank[at:]`.
        Returns the spikes that became due, if any, and whether any sample was blanked.
        """
        n_found, any_blank = self._advance(raw, signal, blank, at, len(raw))
        return self._take(n_found) if n_found else None, any_blank

    def match(self, signal: Array, blank: Array) -> Found:
        """Sort a signal of any length that is already conditioned."""
        signal, blank = np.ascontiguousarray(signal, np.float32), np.ascontiguousarray(blank, np.uint8)
        parts = [self._take(0)]
        for at in range(0, len(blank), LONGEST_BLOCK):
            count = min(LONGEST_BLOCK, len(blank) - at)
            parts.append(self._take(self._advance(self._no_raw, signal, blank, at, count)[0]))
        return join_found(parts)

    def label(self, found: Found, offset: int) -> Spikes:
        """Spikes of the installed model, with `offset` added to their samples."""
        compiled, index = self.compiled, found.which
        sample = np.rint(found.time).astype(np.int64) + offset
        return Spikes(sample, compiled.labels[index], compiled.channels[index], compiled.peaks[index] * found.size)

    def _take(self, n: int) -> Found:
        time, index, size = self._found
        return Found(time[:n].copy(), index[:n].copy(), size[:n].copy())

    def _new_state(self, n_units: int) -> tuple[Any, ...]:
        last_spike = np.full(n_units, NEVER)
        if self._settings.deconfusion == "linear":
            return (linear.new_outputs(self.timing, last_spike),)
        return subtractive.new_watch(n_units), new_workspace(self._n_channels, self.timing, last_spike)

    @staticmethod
    def _per_unit(state: tuple[Any, ...]) -> list[Array]:
        return [*state[0], state[-1].last_spike]


def join_found(parts: list[Found]) -> Found:
    return Found(*(np.concatenate(column) for column in zip(*parts, strict=True)))
