"""Multichannel FIR filtering, the loop in which the engine spends most of its time.

Signals are stored one row per channel, and each instruction works on a run of consecutive outputs. An output is
summed in the same order wherever it falls in a run, so results do not depend on how the signal was chunked.
"""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from rtsort.core.arrays import Float32Array, FloatArray, Int32Array, IntArray
from rtsort.engine.kernels.jit import inlined, intp

TAP_GROUP = 4
"""Taps come in multiples of this: four separate sums hide the latency of a multiply-add."""
SHORT_RUN = 8
LONG_RUN = 32
"""Outputs per instruction. Rows need LONG_RUN columns of slack, since a run is always finished."""

SHIFT_TAPS = 8
"""The length of the filter that shifts a signal by a fraction of a sample."""
SHIFT_PHASES = 64
"""Shifts are rounded to this many steps per sample."""
SHIFT_BAND_SHARE = 0.6
"""A shift has the least error up to this share of the Nyquist frequency."""
SHIFT_PAD = SHIFT_TAPS // 2
"""Columns that a shift by a fraction of a sample reads to either side."""


class Filters(NamedTuple):
    """Filter `f` sums rows `site[k]` filtered by `taps[k]`, for `k` from `start[f]` up to `start[f + 1]`."""

    start: Int32Array
    site: Int32Array
    taps: Float32Array
    """(len(site), n_taps). The last tap weighs the newest sample."""


def pack_lists(lists: Sequence[IntArray]) -> tuple[Int32Array, Int32Array]:
    """Lists of indices as (start, values), where list `i` is `values[start[i] : start[i + 1]]`."""
    start = np.cumsum([0, *map(len, lists)]).astype(np.int32)
    values = np.concatenate([np.empty(0, np.int32), *lists]).astype(np.int32)
    return start, values


def pack_filters(sites: Sequence[IntArray], taps: Sequence[FloatArray], n_taps: int) -> Filters:
    """Each filter has `sites` of (n_sites,) and `taps` of (n_sites, n_taps)."""
    start, site = pack_lists(sites)
    all_taps = np.concatenate([*taps, np.empty((0, n_taps))], dtype=np.float32)
    return Filters(start, site, all_taps)


@contextlib.contextmanager
def _loop(builder: Any, stop: Any, stride: int) -> Iterator[Any]:
    """A loop that runs at least once, and that LLVM may not unroll: these are short, and inlined in many places."""
    before = builder.block
    body = builder.append_basic_block("loop")
    after = builder.append_basic_block("done")
    builder.branch(body)
    builder.position_at_end(body)
    index = builder.phi(stop.type)
    index.add_incoming(stop.type(0), before)
    yield index
    following = builder.add(index, stop.type(stride))
    index.add_incoming(following, builder.block)
    branch = builder.cbranch(builder.icmp_signed("<", following, stop), body, after)
    module = builder.module
    hints = ir.MDValue(module, [], str(len(module.metadata)))
    hints.operands = (hints, module.add_metadata(["llvm.loop.unroll.disable"]))
    branch.set_metadata("llvm.loop", hints)
    builder.position_at_end(after)


def _windows(builder: Any, samples: Any, width: int) -> list[Any]:
    """TAP_GROUP vectors, each one sample later than the last."""

    def read(offset: int, count: int) -> Any:
        address = builder.gep(samples, [ir.IntType(64)(offset)])
        pointer_type = ir.VectorType(ir.FloatType(), count).as_pointer()
        return builder.load(builder.bitcast(address, pointer_type), align=4)

    def pick(low: Any, high: Any, indices: list[int]) -> Any:
        return builder.shuffle_vector(low, high, ir.Constant(ir.VectorType(ir.IntType(32), width), indices))

    if width == SHORT_RUN:
        return [read(offset, width) for offset in range(TAP_GROUP)]
    # Wide loads straddle cache lines, so shifting in registers is quicker than loading four times.
    first = read(0, width)
    last = read(width, TAP_GROUP)
    last = pick(last, last, [k % TAP_GROUP for k in range(width)])
    return [pick(first, last, list(range(offset, offset + width))) for offset in range(TAP_GROUP)]


def _run_of(width: int) -> Any:
    """An intrinsic that computes `width` consecutive outputs. LLVM maps the vectors onto what the CPU has.

    Its arguments are those of `_correlate`. Inside `generate`, a name that ends in `_` is the argument's LLVM value.
    """

    @intrinsic
    def run(
        _: Any,
        signal: Any,
        rows: Any,
        first: Any,
        count: Any,
        column: Any,
        taps: Any,
        tap_row: Any,
        out: Any,
        out_row: Any,
        out_column: Any,
    ) -> Any:
        index = types.intp
        signature = types.void(signal, rows, index, index, index, taps, index, out, index, index)

        def generate(context: Any, builder: Any, _: Any, arguments: Any) -> None:
            signal_, rows_, first_, count_, column_, taps_, tap_row_, out_, out_row_, out_column_ = (
                context.make_array(kind)(context, builder, value) if isinstance(kind, types.Array) else value
                for kind, value in zip(signature.args, arguments, strict=True)
            )
            vector = ir.VectorType(ir.FloatType(), width)
            all_from_first = ir.Constant(ir.VectorType(ir.IntType(32), width), None)
            zero = ir.Constant(vector, None)
            fused = cgutils.get_or_insert_function(
                builder.module, ir.FunctionType(vector, [vector] * 3), f"llvm.fmuladd.v{width}f32"
            )

            def address(array: Any, row: Any, column: Any) -> Any:
                n_columns = builder.extract_value(array.shape, 1)
                return builder.gep(array.data, [builder.add(builder.mul(row, n_columns), column)])

            integer = count_.type
            sums = [cgutils.alloca_once(builder, vector) for _ in range(TAP_GROUP)]
            for total in sums:
                builder.store(zero, total)
            with _loop(builder, count_, 1) as site:
                row_address = builder.gep(rows_.data, [builder.add(first_, site)])
                row = builder.sext(builder.load(row_address), integer)
                samples = address(signal_, row, column_)
                weights = address(taps_, builder.add(tap_row_, site), integer(0))
                n_taps = builder.extract_value(taps_.shape, 1)
                with _loop(builder, n_taps, TAP_GROUP) as group:
                    windows = _windows(builder, builder.gep(samples, [group]), width)
                    for offset, window in enumerate(windows):
                        tap = builder.load(builder.gep(weights, [builder.add(group, integer(offset))]))
                        in_first_lane = builder.insert_element(zero, tap, integer(0))
                        weight = builder.shuffle_vector(in_first_lane, zero, all_from_first)
                        summed = builder.call(fused, [weight, window, builder.load(sums[offset])])
                        builder.store(summed, sums[offset])
            totals = [builder.load(total) for total in sums]
            target = builder.bitcast(address(out_, out_row_, out_column_), vector.as_pointer())
            outputs = builder.fadd(builder.fadd(totals[0], totals[1]), builder.fadd(totals[2], totals[3]))
            builder.store(outputs, target, align=4)

        return signature, generate

    return run


_short_run = _run_of(SHORT_RUN)
_long_run = _run_of(LONG_RUN)


@inlined
def _correlate(
    signal: Float32Array,
    rows: Int32Array,
    first: int,
    count: int,
    column: int,
    taps: Float32Array,
    tap_row: int,
    out: Float32Array,
    out_row: int,
    out_column: int,
    n_outputs: int,
) -> None:
    """Write to `out[out_row, out_column:]` the sum of `count` rows of `signal`, each correlated with a row of `taps`.

    They are the rows `rows[first:]`, read from `column` on, and the taps are `taps[tap_row:]`.
    """
    done = 0
    while n_outputs - done > LONG_RUN // 2:
        _long_run(signal, rows, first, count, column + done, taps, tap_row, out, out_row, out_column + done)
        done += LONG_RUN
    while done < n_outputs:
        _short_run(signal, rows, first, count, column + done, taps, tap_row, out, out_row, out_column + done)
        done += SHORT_RUN


@inlined
def apply_filter(
    filters: Filters,
    index: int,
    signal: Float32Array,
    column: int,
    out: Float32Array,
    row: int,
    at: int,
    n_outputs: int,
) -> None:
    """Write outputs of one filter to `out[row, at:]`. The first one's window starts at `column` of `signal`."""
    first = intp(filters.start[index])
    n_sites = filters.start[index + 1] - first
    _correlate(signal, filters.site, first, n_sites, column, filters.taps, first, out, row, at, n_outputs)


def shift_table() -> Float32Array:
    """(SHIFT_PHASES, SHIFT_TAPS): row `p` reads a signal `p / SHIFT_PHASES` of a sample late."""
    tap_offsets = np.arange(SHIFT_TAPS) - (SHIFT_PAD - 1)
    distance = tap_offsets - np.arange(SHIFT_PHASES)[:, None] / SHIFT_PHASES
    # Least squares, for a signal whose spectrum is flat within the band.
    between_taps = np.sinc(SHIFT_BAND_SHARE * (tap_offsets - tap_offsets[:, None]))
    weights = np.sinc(SHIFT_BAND_SHARE * distance) @ np.linalg.inv(between_taps)
    return (weights / weights.sum(axis=1, keepdims=True)).astype(np.float32)
