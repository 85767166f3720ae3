"""A quotient of quasi-polynomials as a DDAE in companion form."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from realize._core.arrays import Array
from realize.fitting._problem import ResponseProblem
from realize.fitting._quotients._form import Form, monomials
from realize.models import DDAE


def quotient_model(
    form: Form,
    coefficients: Array,
    numerators: Sequence[Array],
    loop_delays: Array,
    dead_times: Sequence[float],
    problem: ResponseProblem,
) -> DDAE:
    """Each input u has the variables sʲ u / D(s), or each output the transposed ones if fewer.

    The power j = order is an algebraic variable, and is there only if something reads it.
    """
    n, shape = form.order, problem.shape
    transposed = shape[0] < shape[1]
    outputs, inputs = shape[::-1] if transposed else shape
    entry_of = np.arange(problem.entries).reshape(shape)
    entry_of = entry_of.T if transposed else entry_of
    lags, (factors, powers) = np.append(0.0, loop_delays), form.denominator
    is_neutral = max(form.echoes, default=-1) == n
    reads_top = max(max(row) for row in form.numerators) == n
    size = n + (is_neutral or (reads_top and form.loops > 0))
    # Powers of s are taken relative to the size of the poles, which keeps the matrices balanced.
    own = np.abs(coefficients[:n]) ** (1 / (n - np.arange(n)))
    rate = float(np.exp(np.log(own[own > 0]).mean())) if own.any() else 1.0
    feedback = coefficients * rate ** (powers - n)

    A: dict[float, Array] = defaultdict(lambda: np.zeros((inputs, size, inputs, size)))
    B: dict[float, Array] = defaultdict(lambda: np.zeros((inputs, size, inputs)))
    C: dict[float, Array] = defaultdict(lambda: np.zeros((outputs, inputs, size)))
    D: dict[float, Array] = defaultdict(lambda: np.zeros((outputs, inputs)))
    for u in range(inputs):
        shared = min(dead_times[entry] for entry in entry_of[:, u])
        same = all(dead_times[entry] == shared for entry in entry_of[:, u])
        on_input = shared if same else 0.0
        if size:
            A[0.0][u, :, u, :] += np.eye(size, k=1) - np.diag(np.arange(size) == n)
            B[on_input][u, -1, u] = 1
        for k, j, value in zip(factors, powers, feedback, strict=True):
            A[lags[k]][u, -1, u, j] -= value
        for y, entry in enumerate(entry_of[:, u]):
            terms = zip(*monomials(form.numerators[entry]), numerators[entry], strict=True)
            for k, j, value in terms:
                lag, gain = lags[k] + (dead_times[entry] - on_input), value * rate ** (j - n)
                if j < size:
                    C[lag][y, u, j] += gain * problem.gain
                else:
                    C[lag][y, u] -= gain * problem.gain * feedback
                    D[dead_times[entry]][y, u] += gain * problem.gain

    delays, total = sorted({0.0, *A, *B, *C, *D}), inputs * size
    differential = np.tile(np.arange(size) < n, inputs)
    row_scale = np.where(differential, rate * problem.omega_unit, 1.0)[:, None]
    stacks = [
        np.array([row_scale * A[lag].reshape(total, total) for lag in delays]),
        np.array([row_scale * B[lag].reshape(total, inputs) for lag in delays]),
        np.array([C[lag].reshape(outputs, total) for lag in delays]),
        np.array([D[lag] for lag in delays]),
    ]
    if transposed:
        stacks = [stacks[k].transpose(0, 2, 1) for k in (0, 2, 1, 3)]
    return DDAE(
        E=np.diag(differential.astype(float)),
        A=stacks[0],
        B=stacks[1],
        C=stacks[2],
        D=stacks[3],
        delays=np.array(delays) / problem.omega_unit,
    )
