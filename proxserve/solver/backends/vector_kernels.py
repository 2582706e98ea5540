"""Elementwise kernels on flat vectors, for every back end."""

from proxserve.solver.arrays import Floats, Ints
from proxserve.solver.backends.portable import kernel


@kernel
def combine(first: int, last: int, stride: int, a: float, u: Floats, b: float, v: Floats, result: Floats) -> None:
    for i in range(first, last, stride):
        result[i] = a * u[i] + b * v[i]


@kernel
def multiply(first: int, last: int, stride: int, u: Floats, v: Floats, result: Floats) -> None:
    for i in range(first, last, stride):
        result[i] = u[i] * v[i]


@kernel
def divide(first: int, last: int, stride: int, u: Floats, v: Floats, result: Floats) -> None:
    for i in range(first, last, stride):
        result[i] = u[i] / v[i]


@kernel
def fill(first: int, last: int, stride: int, constant: float, result: Floats) -> None:
    for i in range(first, last, stride):
        result[i] = constant


@kernel
def combine_by_ratio(
    first: int, last: int, stride: int, u: Floats, sign: float, top: Floats, bottom: Floats, v: Floats, result: Floats
) -> None:
    """u + sign (top / bottom) v, for scalars that live on the device."""
    ratio = sign * top[0] / bottom[0] if bottom[0] > 0.0 else 0.0
    for i in range(first, last, stride):
        result[i] = u[i] + ratio * v[i]


@kernel
def gather(first: int, last: int, stride: int, source: Floats, index: Ints, result: Floats) -> None:
    for i in range(first, last, stride):
        result[i] = source[index[i]]


@kernel
def substitute(
    first: int, last: int, stride: int, rows: Ints, starts: Ints, columns: Ints, entries: Floats, v: Floats
) -> None:
    """One level of a unit triangular solve: these rows depend only on rows of earlier levels."""
    for i in range(first, last, stride):
        total = v[rows[i]]
        for k in range(starts[rows[i]], starts[rows[i] + 1]):
            total -= entries[k] * v[columns[k]]
        v[rows[i]] = total
