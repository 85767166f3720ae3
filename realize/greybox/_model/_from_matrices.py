"""Equations and outputs for a model that is given as matrices."""

from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from realize._core.arrays import Array, real
from realize.errors import InputError
from realize.greybox._model._arguments import Named, checked_names
from realize.models import DDAE

MatricesLike: TypeAlias = DDAE | Mapping[str, Any] | Callable[[Any], DDAE | Mapping[str, Any]]

_KEYS = ("E", "A", "B", "C", "D", "G", "H", "delays")


def equations_from_matrices(
    matrices: MatricesLike, start: Named, options: Mapping[str, Any]
) -> tuple[Callable[..., Any], dict[str, Any]]:
    """The equations, and the arguments of `Model` that name the signals."""

    # The equations and every output ask for the same matrices.
    @lru_cache(maxsize=1)
    def at(values: tuple[tuple[str, float], ...]) -> tuple[DDAE, Array, Array]:
        if isinstance(matrices, DDAE) or not callable(matrices):
            return _checked_matrices(matrices)
        return _checked_matrices(matrices(Named(dict(values), "parameters")))

    def continuous(dx: Named, x: Named, u: Named, w: Named, p: Named) -> list[Any]:
        model, G, _ = at(p._items())
        sides = _sums(model.A, model.B, G, model.delays, x, u, w, slice(None))
        return [_dot(row, dx) - side for row, side in zip(model.E, sides, strict=True)]

    def discrete(x_next: Named, x: Named, u: Named, w: Named, p: Named) -> list[Any]:
        return continuous(x_next, x, u, w, p)

    def sensor(row: int) -> Callable[..., Any]:
        def output(x: Named, u: Named, w: Named, p: Named) -> Any:
            model, _, H = at(p._items())
            return _sums(model.C, model.D, H, model.delays, x, u, w, slice(row, row + 1))[0]

        return output

    model, G, _ = at(start._items())
    signals: dict[str, Any] = {}
    for kind, letter, count, own in (
        ("variables", "x", model.size, None),
        ("inputs", "u", model.inputs, model.ports.input_names),
        ("outputs", "y", model.outputs, model.ports.output_names),
        ("disturbances", "w", G.shape[1], None),
    ):
        signals[kind] = options.get(kind) or own or [f"{letter}{k + 1}" for k in range(count)]
        if (given := len(checked_names(signals[kind], kind))) != count:
            raise InputError(f"The matrices have {count} {kind}, but {given} are named.")
    outputs = checked_names(signals["outputs"], "outputs")
    signals["outputs"] = {name: sensor(row) for row, name in enumerate(outputs)}
    return (continuous if options.get("dt") is None else discrete), signals


def _checked_matrices(matrices: object) -> tuple[DDAE, Array, Array]:
    """The DDAE, G and H."""
    if isinstance(matrices, DDAE):
        return matrices, np.zeros((matrices.size, 0)), np.zeros((matrices.outputs, 0))
    if not isinstance(matrices, Mapping) or not set(matrices) <= set(_KEYS):
        raise InputError(
            f"Give the matrices as a DDAE or a dict with keys from {', '.join(_KEYS)}."
        )
    model = DDAE(**{key: value for key, value in matrices.items() if key not in ("G", "H")})
    rows = {"G": model.size, "H": model.outputs}
    given = {key: _columns(matrices[key], key, rows[key]) for key in rows if key in matrices}
    widths = {matrix.shape[1] for matrix in given.values()} or {0}
    if len(widths) > 1:
        raise InputError("G and H differ in width. Give each one column for each disturbance.")
    G, H = (given.get(key, np.zeros((count, *widths))) for key, count in rows.items())
    return model, G, H


def _columns(value: ArrayLike, name: str, rows: int) -> Array:
    matrix = np.atleast_1d(real(value, name))
    matrix = matrix[:, None] if matrix.ndim == 1 else matrix
    if matrix.ndim != 2 or len(matrix) != rows:
        raise InputError(f"{name} has shape {matrix.shape}. Give ({rows}, disturbances).")
    return matrix


def _dot(row: Array, symbols: Named) -> Any:
    return sum(entry * symbol for entry, symbol in zip(row.tolist(), symbols, strict=True) if entry)


def _sums(
    of_x: Any, of_u: Any, of_w: Array, delays: Array, x: Named, u: Named, w: Named, rows: slice
) -> list[Any]:
    """These rows of Σ of_x[k] x(t − delays[k]) + Σ of_u[k] u(t − delays[k]) + of_w w."""
    sums = [_dot(row, w) for row in of_w[rows]]
    for k, delay in enumerate(delays):
        for matrix, signals in ((of_x[k], x), (of_u[k], u)):
            symbols = signals.delayed(delay) if delay else signals
            sums = [sum_ + _dot(row, symbols) for sum_, row in zip(sums, matrix[rows], strict=True)]
    return sums
