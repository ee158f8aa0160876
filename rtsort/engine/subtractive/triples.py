"""Algebra on three numbers, and on 3 by 3 matrices, since a spike has three coefficients.

They are tuples, which a kernel keeps in registers. Loops over so few numbers would take several times as long.
"""

import numpy as np

from rtsort.core.arrays import Float64Array
from rtsort.engine.kernels.jit import inlined

Triple = tuple[float, float, float]
Block = tuple[Triple, Triple, Triple]
"""A matrix, row by row."""


@inlined
def read_triple(matrix: Float64Array, row: int, column: int) -> Triple:
    return matrix[row, column], matrix[row, column + 1], matrix[row, column + 2]


@inlined
def write_triple(matrix: Float64Array, row: int, column: int, values: Triple) -> None:
    matrix[row, column], matrix[row, column + 1], matrix[row, column + 2] = values


@inlined
def read_block(matrix: Float64Array, row: int, column: int) -> Block:
    return read_triple(matrix, row, column), read_triple(matrix, row + 1, column), read_triple(matrix, row + 2, column)


@inlined
def write_block(matrix: Float64Array, row: int, column: int, block: Block) -> None:
    write_triple(matrix, row, column, block[0])
    write_triple(matrix, row + 1, column, block[1])
    write_triple(matrix, row + 2, column, block[2])


@inlined
def dot(a: Triple, b: Triple) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inlined
def minus(a: Triple, b: Triple) -> Triple:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@inlined
def times(block: Block, values: Triple) -> Triple:
    """`block @ values`."""
    return dot(block[0], values), dot(block[1], values), dot(block[2], values)


@inlined
def transposed(block: Block) -> Block:
    a, b, c = block
    return (a[0], b[0], c[0]), (a[1], b[1], c[1]), (a[2], b[2], c[2])


@inlined
def times_transposed(a: Block, b: Block) -> Block:
    """`a @ b.T`."""
    return times(b, a[0]), times(b, a[1]), times(b, a[2])


@inlined
def minus_block(a: Block, b: Block) -> Block:
    return minus(a[0], b[0]), minus(a[1], b[1]), minus(a[2], b[2])


@inlined
def inverse_cholesky(block: Block, diagonal: Triple) -> Block:
    """The inverse of the Cholesky factor of `block` plus a positive `diagonal`. Only the lower triangle is read.

    `block` would have no negative direction but for rounding, so no pivot is taken to be less than `diagonal`.
    """
    first = 1 / np.sqrt(max(block[0][0], 0.0) + diagonal[0])
    second_on_first = block[1][0] * first
    third_on_first = block[2][0] * first
    second = 1 / np.sqrt(max(block[1][1] - second_on_first**2, 0.0) + diagonal[1])
    third_on_second = (block[2][1] - third_on_first * second_on_first) * second
    third = 1 / np.sqrt(max(block[2][2] - third_on_first**2 - third_on_second**2, 0.0) + diagonal[2])

    under_first = -second_on_first * first * second
    under_second = -third_on_second * second * third
    corner = -(third_on_first * first + third_on_second * under_first) * third
    return (first, 0.0, 0.0), (under_first, second, 0.0), (corner, under_second, third)
