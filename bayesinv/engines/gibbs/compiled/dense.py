"""Whole sweeps of a sparse prior with independent coefficients, for which a dense precision is factored."""

import ctypes
import math
from typing import Any

import numpy as np
from numba.extending import get_cython_function_address
from numpy.random import Generator

from bayesinv._core.arrays import Array
from bayesinv._core.linalg.compiling import compiled
from bayesinv._core.linalg.loops import add, dot
from bayesinv.engines.gibbs.compiled.algebra import CONDITION, misfits, probe
from bayesinv.engines.gibbs.compiled.scaling import accepts, learn, marginal, propose, remix

_RELAXATION = -0.4  # Adler's: x lands across its conditional mean, which lets an edge move further


def _lapack(name: str, arguments: int) -> Any:
    address = get_cython_function_address("scipy.linalg.cython_lapack", name)
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * arguments)(address)


LAPACK = _lapack("dpotrf", 5), _lapack("dgelqf", 8)
"""Passed as an argument, since code that held their addresses could not be cached. Numba's own Cholesky is slower."""


@compiled
def _solve(model: tuple[Array, ...], logs: Array, precisions: Array, upper: Array, mean: Array, lapack: Any) -> float:
    """Fill `mean`, and the triangle of `upper` with `upperᵀ upper` the precision. Returns its log determinant."""
    (matrix, target, owners, _, grams, linears), k = model, len(mean)
    diagonal = np.empty(k)
    mean.fill(0.0)
    for t in range(len(grams)):
        weight = math.exp(-2 * logs[t])
        add(mean, weight, linears[t])
        for i in range(k):
            if t == 0:
                upper[i, i:].fill(0.0)
            add(upper[i, i:], weight, grams[t, i, i:])
    weight = math.exp(-2 * logs[-1])
    for i in range(k):
        upper[i, i] = diagonal[i] = upper[i, i] + (weight * precisions[i] if i < len(precisions) else 0.0)
    numbers = np.zeros(5, np.int32)
    numbers[0], numbers[2], numbers[3], numbers[4] = k, k + 1, len(target) + k, 64 * (k + 1)
    size, failed, columns, rows, room = numbers[0:], numbers[1:], numbers[2:], numbers[3:], numbers[4:]
    side = np.full(1, ord("L"), np.uint8)  # LAPACK sees each array transposed
    lapack[0](side.ctypes, size.ctypes, upper.ctypes, size.ctypes, failed.ctypes)
    test = probe(diagonal)
    _substitute(upper, test)
    if failed[0] or not dot(test, test) < CONDITION:  # QR of the rows themselves loses half as many digits
        stack, tau, work = np.zeros((rows[0], k + 1)), np.empty(k + 1), np.empty(room[0])
        for i in range(len(target)):
            add(stack[i, :k], math.exp(-logs[owners[i]]), matrix[i])
            stack[i, k] = math.exp(-logs[owners[i]]) * target[i]
        for i in range(len(precisions)):
            stack[len(target) + i, i] = math.sqrt(weight * precisions[i])
        lapack[1](
            columns.ctypes,
            rows.ctypes,
            stack.ctypes,
            columns.ctypes,
            tau.ctypes,
            work.ctypes,
            room.ctypes,
            failed.ctypes,
        )
        upper.fill(0.0)
        for i in range(k):
            add(upper[i], 1.0, stack[i, :k])
            mean[i] = stack[i, k]
    else:
        _substitute(upper, mean)
    _back_substitute(upper, mean)
    log_det = 0.0
    for i in range(k):
        log_det += 2 * math.log(abs(upper[i, i]))
    return log_det


@compiled
def _marginal(
    model: tuple[Array, ...], logs: Array, precisions: Array, counts: Array, upper: Array, mean: Array, lapack: Any
) -> tuple[float, Array]:
    log_det = _solve(model, logs, precisions, upper, mean, lapack)
    found = misfits(model[0], model[1], model[2], model[3], mean)
    return marginal(found, mean[: len(precisions)], precisions, log_det, logs, counts)


@compiled
def _substitute(upper: Array, vector: Array) -> None:
    for i in range(len(vector)):
        vector[i] /= upper[i, i]
        add(vector[i + 1 :], -vector[i], upper[i, i + 1 :])


@compiled
def _back_substitute(upper: Array, vector: Array) -> None:
    for i in range(len(vector) - 1, -1, -1):
        vector[i] = (vector[i] - dot(upper[i, i + 1 :], vector[i + 1 :])) / upper[i, i]


@compiled
def sweep(
    prior: tuple[int, int, float],
    state: tuple[Array, ...],
    adapt: bool,
    sweeps: int,
    model: tuple[Array, ...],
    counts: Array,
    tables: tuple[Array, ...],
    lapack: Any,
    out: Array,
    rng: Generator,
) -> None:
    """Fill each row of `out` with `v` and the log scales, after `sweeps` more of the sweeps of `mixture.Mixture`."""
    (v, logs, precisions, tuning), (matrix, target, owners, rests, _, _) = state, model
    k, count, fresh = len(v), len(precisions), math.sqrt(1 - _RELAXATION**2)
    uppers, means = np.empty((2, k, k)), np.empty((2, k))
    for row in range(len(out)):
        for done in range(sweeps):
            density, squares = _marginal(model, logs, precisions, counts, uppers[0], means[0], lapack)
            kept = 0
            if adapt:
                learn(squares, tuning)
            if done % 2 == 0:
                index, trial, gain = propose(logs, squares, tuning, counts, tables, rng)
                if gain > -math.inf:
                    other, squares = _marginal(model, trial, precisions, counts, uppers[1], means[1], lapack)
                    gain += other - density
                kept = int(accepts(index, trial, gain, squares, logs, tuning, adapt, rng))
            add(v, -1.0, means[0])
            for i in range(k):  # the old draw is whitened at the old scales, relaxed, and unwhitened at the new ones
                v[i] = _RELAXATION * dot(uppers[0, i, i:], v[i:]) + fresh * rng.standard_normal()
            _back_substitute(uppers[kept], v)
            add(v, 1.0, means[kept])
            remix(prior, v[:count], misfits(matrix, target, owners, rests, v), precisions, logs, counts, tables, rng)
        add(out[row, :k], 1.0, v)
        add(out[row, k:], 1.0, logs)
