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
    """Evaluates the matrices `results` at many values of the vectors `arguments` at once."""

    def __init__(self, arguments: list[Expression], results: list[Expression]) -> None:
        self._shapes = [each.shape for each in results]
        flat = column(ca.vec(each.T) for each in results)
        self._function = ca.Function("batched", [column(arguments)], [flat])

    def __call__(self, *arguments: Array) -> list[Array]:
        """From arguments with one row, or one for each point, to (points, rows, columns) each."""
        rows = [np.atleast_2d(each) for each in arguments]
        count = max(map(len, rows))
        points = np.hstack([np.broadcast_to(each, (count, each.shape[1])) for each in rows])
        flat = self._function(points.T).full().T.reshape(count, -1)
        parts = np.split(flat, np.cumsum([a * b for a, b in self._shapes])[:-1], axis=1)
        return [p.reshape(count, *shape) for p, shape in zip(parts, self._shapes, strict=True)]
