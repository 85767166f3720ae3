"""CasADi, which is imported when a nonlinear model first needs it."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from realize._core.arrays import Array
from realize.errors import RealizeError

# A casadi.SX.
Expression = Any


class MissingExtra(RealizeError, ImportError):
    """An optional dependency is not installed."""


class _LazyCasadi:
    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        try:
            import casadi
        except ImportError:
            raise MissingExtra(
                "Nonlinear models, and their analyses, need CasADi. Install it with "
                "pip install 'realize[nonlinear]', or in a checkout pip install '.[nonlinear]'."
            ) from None
        return getattr(casadi, name)


ca: Any = _LazyCasadi()


def column(items: Iterable[Expression | float]) -> Expression:
    """A dense column of expressions, which may be empty."""
    # CasADi would take an empty slice of a scalar, which has one row, for a zero.
    parts = [part for part in map(ca.SX, items) if part.numel()]
    return ca.densify(ca.vertcat(ca.SX(0, 1), *parts))


def finite_part(matrix: Expression) -> Expression:
    """`matrix` with 0 for what is not finite, such as the slope of a square root at zero."""
    return ca.if_else(ca.fabs(matrix) < np.inf, matrix, 0)


class BatchedFunction:
    """Evaluates a `matrix` at many values of the vectors `arguments` at once."""

    def __init__(self, matrix: Expression, *arguments: Expression) -> None:
        self._shape = matrix.shape
        self._function = ca.Function("batched", [column(arguments)], [column([ca.vec(matrix.T)])])

    def __call__(self, *arguments: Array) -> Array:
        """From arguments with one row, or one for each point, to shape (points, rows, columns)."""
        rows = [np.atleast_2d(each) for each in arguments]
        count = max(map(len, rows))
        points = np.hstack([np.broadcast_to(each, (count, each.shape[1])) for each in rows])
        return self._function(points.T).full().T.reshape(count, *self._shape)
