"""Spike waveforms: cutting them from a signal, shifting them, and keeping the latest."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rtsort.core.arrays import BoolArray, Float32Array, Float64Array, FloatArray, Int32Array, IntArray
from rtsort.core.model import round_up
from rtsort.engine.filters.bank import Templates
from rtsort.engine.filters.fir import SHIFT_PAD, SHIFT_PHASES, SHIFT_TAPS, shift_table
from rtsort.engine.filters.stream import spike_samples
from rtsort.engine.kernels.jit import intp, kernel
from rtsort.engine.kernels.lanes import WIDTH, add_product, first_lanes, load, load_one, load_some, store, zeros

SINC_HALF_WIDTH = 10
"""In samples, of the tapered sinc with which `shift` interpolates."""
MARGIN = SHIFT_PAD + WIDTH + 2
"""Samples that must follow a snippet in the signal it is cut from."""
USUAL_MISFIT = 0.6
"""Stands in for the misfit of a snippet that no template was fitted to."""
_SHIFTS = shift_table()


@dataclass(frozen=True, eq=False)
class Snippets:
    """Spikes on one set of sites, aligned like templates."""

    sites: Int32Array
    """(n_sites,): rows of the probe, the one they are centred on first."""
    waves: Float32Array
    """(n_spikes, n_sites, n_components), in the basis of `Space.basis` and the units of the input."""
    time: Float64Array
    """(n_spikes,) in samples, on the engine's clock."""
    misfit: Float64Array
    """(n_spikes,): the energy that the spike's template did not explain, as a share of what the model allows."""

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, which: IntArray | BoolArray | slice) -> "Snippets":
        return Snippets(self.sites, self.waves[which], self.time[which], self.misfit[which])

    def __add__(self, other: "Snippets") -> "Snippets":
        """The spikes of both, on the sites of the first."""
        waves = np.concatenate([self.waves, other.on(self.sites).waves])
        return Snippets(self.sites, waves, np.append(self.time, other.time), np.append(self.misfit, other.misfit))

    def on(self, sites: Int32Array) -> "Snippets":
        return Snippets(sites, on_sites(self.waves, self.sites, sites), self.time, self.misfit)

    def latest(self, n_spikes: int) -> "Snippets":
        if len(self) <= n_spikes:
            return self
        return self[np.argsort(self.time)[-n_spikes:]]

    def shifted(self, lag: float, basis: Float32Array) -> "Snippets":
        """The same spikes, as if they had been cut `lag` samples later."""
        if lag == 0:
            return self
        waves = transform(self.waves, shift(basis, lag) @ basis.T)
        return Snippets(self.sites, waves, self.time + lag, self.misfit)


class SnippetBuffer:
    """A ring buffer of the latest snippets."""

    held: Snippets
    """In no order. It is a view of the buffer, which `add` overwrites."""

    def __init__(self, first: Snippets, capacity: int) -> None:
        waves = np.empty((capacity, *first.waves.shape[1:]), np.float32)
        self._ring = Snippets(first.sites, waves, np.empty(capacity), np.empty(capacity))
        self._n_added = 0
        self.add(first[np.argsort(first.time)])

    def add(self, new: Snippets) -> None:
        ring = self._ring
        capacity = len(ring.time)
        if len(new.time) > capacity:
            new = new[-capacity:]
        first = self._n_added % capacity
        end = first + len(new.time)
        slots = slice(first, end) if end <= capacity else np.arange(first, end) % capacity
        ring.waves[slots] = new.waves if new.sites is ring.sites else new.on(ring.sites).waves
        ring.time[slots] = new.time
        ring.misfit[slots] = new.misfit
        self._n_added += len(new.time)
        self.held = ring if self._n_added >= capacity else ring[: self._n_added]

    def add_to_all(self, wave: Float32Array) -> None:
        """`wave` is (n_sites, n_components)."""
        self.held.waves[:] += wave


def transform(waves: FloatArray, matrix: FloatArray) -> FloatArray:
    """`waves @ matrix`, as one product. numpy would make one for each spike."""
    rows = waves.reshape(-1, waves.shape[-1])
    return (rows @ matrix).reshape(*waves.shape[:-1], matrix.shape[1])


@functools.lru_cache(maxsize=4096)
def _shared_rows(sites: bytes, wanted: bytes) -> tuple[IntArray, ...]:
    return np.nonzero(np.frombuffer(wanted, np.int32)[:, None] == np.frombuffer(sites, np.int32))


def on_sites(waves: Float32Array, sites: Int32Array, wanted: Int32Array) -> Float32Array:
    """Rearrange (..., len(sites), n_samples) to the sites `wanted`, zero where they are not known."""
    sites_key = np.asarray(sites, np.int32).tobytes()
    wanted_key = np.asarray(wanted, np.int32).tobytes()
    if sites_key == wanted_key:
        return waves
    new_rows, old_rows = _shared_rows(sites_key, wanted_key)
    out = np.zeros((*waves.shape[:-2], len(wanted), waves.shape[-1]), np.float32)
    out[..., new_rows, :] = waves[..., old_rows, :]
    return out


def shift(waves: FloatArray, lag: float) -> FloatArray:
    """Move what was at sample `t + lag` of (..., n_samples) to sample `t`."""
    if lag == 0:
        return waves
    # Unlike the engine's short interpolator, this amplifies no frequency, however often snippets are centred again.
    n_samples = waves.shape[-1]
    distance = np.arange(1 - n_samples, n_samples) - lag
    taper = np.cos(np.pi / 2 * np.minimum(np.abs(distance) / SINC_HALF_WIDTH, 1)) ** 4
    taps = (np.sinc(distance) * taper).astype(np.float32)
    return transform(waves, taps[_tap_of_each_pair(n_samples)])


@functools.cache
def _tap_of_each_pair(n_samples: int) -> IntArray:
    """(n_samples, n_samples): the tap that takes the sample of that row to the sample of that column."""
    samples = np.arange(n_samples)
    return samples[:, None] - samples + n_samples - 1


@kernel
def _three_sums(weights: Float32Array, rows: Float32Array, out: Float32Array) -> None:
    """Adds `weights @ rows` to `out`. The third weight has to be 0 where the first two are."""
    for i in range(len(rows)):
        first, second, third = weights[0, i], weights[1, i], weights[2, i]
        if first == 0 and second == 0:
            continue
        for t in range(0, rows.shape[1], WIDTH):
            values = load_some(rows, i, t, rows.shape[1] - t)
            store(out, 0, t, load(out, 0, t) + first * values)
            store(out, 1, t, load(out, 1, t) + second * values)
            store(out, 2, t, load(out, 2, t) + third * values)


def three_sums(weights: Float64Array, waves: Float32Array) -> Float32Array:
    """`weights` (3, n_spikes) times `waves` (n_spikes, ...), in one pass. BLAS is several times slower on 3 rows."""
    rows = waves.reshape(len(waves), -1)
    out = np.zeros((3, rows.shape[1] + WIDTH), np.float32)
    _three_sums(np.ascontiguousarray(weights, np.float32), np.ascontiguousarray(rows), out)
    return out[:, : rows.shape[1]].reshape(3, *waves.shape[1:])


@kernel
def _add_spikes(
    signal: Float32Array,
    templates: Templates,
    which: Int32Array,
    start: Float64Array,
    size: Float32Array,
    widening: Float32Array,
    length: int,
) -> None:
    """Adds to `signal`."""
    for i in range(len(which)):
        column = int(np.floor(start[i] + 0.5))
        end = min(length, signal.shape[1] - column - WIDTH)
        for k in range(intp(templates.start[which[i]]), intp(templates.start[which[i] + 1])):
            site = templates.site[k]
            for t in range(max(0, -column), end, WIDTH):
                values = spike_samples(templates, templates.wave, k, t + column - start[i], size[i], widening[i])
                store(signal, site, column + t, load(signal, site, column + t) + first_lanes(length - t) * values)


def add_spikes(
    signal: Float32Array,
    templates: Templates,
    which: Int32Array,
    start: Float64Array,
    size: FloatArray,
    widening: FloatArray,
    length: int,
) -> None:
    """Add spikes to `signal` (n_channels, n_samples), in place. Its last WIDTH columns may be left as they are.

    Spike `i` is `length` samples of template `which[i]`, from the fractional column `start[i]` on.
    """
    _add_spikes(signal, templates, which, start, size.astype(np.float32), widening.astype(np.float32), length)


@kernel
def _cut(signal: Float32Array, shifts: Float32Array, sites: Int32Array, start: Float64Array, out: Float32Array) -> None:
    """Writes to `out`, a row for each spike and site. `sites` is (n_spikes, n_sites)."""
    for i in range(len(start)):
        n_phases = int(np.floor(start[i] * SHIFT_PHASES + 0.5))
        column = n_phases // SHIFT_PHASES - (SHIFT_PAD - 1)
        phase = n_phases % SHIFT_PHASES
        for s in range(sites.shape[1]):
            for t in range(0, out.shape[1], WIDTH):
                shifted = zeros()
                for tap in range(SHIFT_TAPS):
                    values = load(signal, sites[i, s], column + t + tap)
                    shifted = add_product(shifted, values, load_one(shifts, phase, tap))
                store(out, i * sites.shape[1] + s, t, shifted)


def cut_rows(signal: Float32Array, sites: Int32Array, start: Float64Array, length: int) -> Float32Array:
    """As `cut`, but each spike has its own row of `sites`, and the result is (sites.size, whole lanes of samples)."""
    out = np.empty((sites.size, round_up(length, WIDTH)), np.float32)
    _cut(signal, _SHIFTS, np.ascontiguousarray(sites, np.int32), start, out)
    return out


def cut(signal: Float32Array, sites: Int32Array, start: Float64Array, length: int) -> Float32Array:
    """(len(start), len(sites), length), from fractional columns that leave MARGIN to either end of `signal`."""
    rows = cut_rows(signal, np.tile(sites, (len(start), 1)), start, length)
    return rows[:, :length].reshape(len(start), len(sites), length)


def site_table(site_lists: Sequence[Int32Array]) -> Int32Array:
    """(n_lists, the longest's length). A shorter list is filled up with its first site."""
    table = np.empty((len(site_lists), max(map(len, site_lists))), np.int32)
    for row, sites in zip(table, site_lists, strict=True):
        row[: len(sites)] = sites
        row[len(sites) :] = sites[0]
    return table
