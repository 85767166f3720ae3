"""The free parameters as numbers of size 1, on which the search works."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from realize._core.arrays import Array
from realize.greybox._identification._policy import POLICY
from realize.greybox._model._arguments import Names, checked_names, require_known
from realize.greybox._model._declarations import Free
from realize.greybox._model._model import Model


@dataclass(frozen=True)
class Coordinates:
    """value = scale · e^z for a parameter that keeps its sign, and scale · z for the others."""

    free: Mapping[str, Free]
    logarithmic: Array
    scales: Array
    start: Array
    lower: Array
    upper: Array

    @classmethod
    def of(cls, free: Mapping[str, Free]) -> "Coordinates":
        table = np.array([(p.value, p.lower, p.upper) for p in free.values()]).reshape(-1, 3)
        values, lower, upper = table.T
        logarithmic = (values != 0) & ((lower >= 0) | (upper <= 0))
        fallback = np.where(np.isfinite(upper - lower), (upper - lower) / 10, 1.0)
        scales = np.where(values != 0, values, fallback)
        points = table / scales[:, None]
        with np.errstate(divide="ignore"):
            logarithms = np.log(np.abs(points[logarithmic]))
        points[logarithmic] = logarithms.clip(-POLICY.logarithmic_range, POLICY.logarithmic_range)
        return cls(free, logarithmic, scales, points[:, 0], *np.sort(points[:, 1:], axis=1).T)

    @property
    def names(self) -> list[str]:
        return list(self.free)

    def values(self, z: Array) -> dict[str, float]:
        sizes = np.where(self.logarithmic, self.derivatives(z), self.scales * z).tolist()
        return {
            name: min(max(value, p.lower), p.upper)
            for (name, p), value in zip(self.free.items(), sizes, strict=True)
        }

    def derivatives(self, z: Array) -> Array:
        """The derivative of each value by its z."""
        return self.scales * np.exp(np.where(self.logarithmic, z, 0.0))

    def widened(self, k: int, factor: float) -> "Coordinates":
        """A copy in which parameter k, which is not logarithmic, has `factor` times the scale."""
        by = np.where(np.arange(len(self.scales)) == k, factor, 1.0)
        start, lower, upper = self.start / by, self.lower / by, self.upper / by
        return replace(self, scales=self.scales * by, start=start, lower=lower, upper=upper)

    def point(self, values: Array) -> Array:
        """The z within the bounds that comes nearest to `values`."""
        ratios = values / self.scales
        z = np.where(self.logarithmic, np.log(np.maximum(ratios, 1e-300)), ratios)
        return z.clip(self.lower, self.upper)

    def unit_steps(self, z: Array) -> Array:
        """A change of each z that counts as large."""
        return np.where(self.logarithmic, 1.0, np.maximum(np.abs(z), 1.0))

    def stencil(self, z: Array, step: float) -> tuple[list[Array], Array]:
        """The points of central differences, above and below in each z, and their half widths.

        Near a bound their centre moves inwards. It is common to all, so flat directions stay flat.
        """
        widths = np.minimum(step * self.unit_steps(z), (self.upper - self.lower) / 2)
        centre = z.clip(self.lower + widths, self.upper - widths)
        return [centre + sign * shift for shift in np.diag(widths) for sign in (1, -1)], widths


def free_parameters(model: Model, fixed: Names) -> dict[str, Free]:
    """The model's `Free` parameters that are not among those `fixed`."""
    fixed = checked_names(fixed, "fixed parameters")
    require_known(fixed, model.parameters, "parameters")
    return {n: p for n, p in model.parameters.items() if isinstance(p, Free) and n not in fixed}
