"""Least squares under the passivity constraint, by cutting planes. The problem is convex."""

from typing import NamedTuple

import numpy as np

from realize._core.arrays import Array
from realize.analysis import Passivity
from realize.analysis.internal import Sweep, judge, smooth_grid
from realize.errors import FitError
from realize.fitting._passive._cuts import Cuts, cuts_at
from realize.fitting._passive._metric import Metric
from realize.fitting._passive._patrol import Patrol
from realize.fitting._passive._planes import Planes
from realize.fitting._passive._readout import Readout
from realize.fitting._passive._target import Target
from realize.models import DDAE

# Cuts lie inside the passive set by this share of the error, so that finitely many suffice.
_MARGIN = 0.05
LEAST_ERROR = 1e-7
_STIFFNESS = 0.05
_ROUNDS = 150


class Solution(NamedTuple):
    """A passive model, the cuts that it touches, and what each adds to the squared error."""

    readout: Readout
    model: DDAE
    error: float
    verdict: Passivity
    cuts: Cuts | None
    costs: Array


def solve(
    readout: Readout, target: Target, *, known: Cuts | None = None, ceiling: float = np.inf
) -> Solution:
    """The best passive model with these coefficients. `known` cuts save finding them again.

    Raises `FitError` if there is none with an error below `ceiling`.
    """
    sweep, residual = _stable_sweep(readout.base), target.residual(readout.base)
    error = max(float(np.linalg.norm(target.weights * residual)), target.violation, LEAST_ERROR)
    metric = Metric(
        readout,
        target.omega,
        target.weights,
        residual,
        smooth_grid(sweep, 0.0, 1.0),
        _STIFFNESS * error,
    )
    patrol = Patrol(sweep, target.omega[-1], is_scattering=target.is_scattering)
    planes = Planes(len(readout))
    y, cuts, fresh = np.zeros(len(readout)), None, known
    for round_ in range(_ROUNDS):
        if fresh is not None and len(fresh.omega):
            slopes = readout.slopes(1j * fresh.omega, fresh.z, fresh.left, fresh.right)
            planes.add(metric.normals(slopes), fresh.bounds - slopes @ metric.centre)
            y, kept = planes.nearest()
            cuts = (fresh if cuts is None else cuts.joined(fresh)).picked(kept)
        values = metric.centre + metric.step(y)
        transfer = readout.transfer(values)
        if ceiling < np.inf and target.error(readout.model(values)) > ceiling:
            raise FitError(f"No passive model with these poles has an error below {ceiling:.3g}.")
        margin = _MARGIN * min(float(np.hypot(error, np.linalg.norm(y))), 0.1)
        points = patrol(transfer, margin / 2)
        if points.loads.max(initial=0.0) <= 1:
            model = readout.model(values)
            verdict = judge(model, target.kind, with_eigenvalue=False)
            if verdict.passive:
                return Solution(readout, model, target.error(model), verdict, cuts, planes.costs)
            patrol.watch(verdict)
            points = patrol(transfer, margin / 2)
        # Far from the band a wide margin costs little, and many phases need many cuts.
        is_far = points.omega > 1.5 * target.omega[-1]
        margins = np.minimum(margin * 2 ** (round_ / np.where(is_far, 3, 15)), 0.05)
        fresh = cuts_at(points, transfer.values(1j * points.omega, points.z), target, margins)
    raise FitError(
        f"Violations kept appearing for {_ROUNDS} rounds. Fit a smaller model, with a larger tol."
    )


def _stable_sweep(model: DDAE) -> Sweep:
    sweep = Sweep.of(model)
    if not sweep.verdict.stable or sweep.is_unbounded():
        raise FitError(
            "It is not stable, or its gain grows without bound, which no change of its residues "
            "can mend. Fit with stable=True, or with another structure."
        )
    return sweep
