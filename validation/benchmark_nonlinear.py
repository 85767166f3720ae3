"""One cost evaluation of the pendulum study, beside a Python loop over scikit-sundae's IDA.

    python validation/benchmark_nonlinear.py

Both get the same synthetic input, the same realizations of the disturbance, and rtol = 1e-6. IDA
gets the paper's stabilized form (8) with its Jacobian, and the paper's atol = 1e-9. realize gets
the index-3 form (6), and its time includes the index reduction and the drawing of the disturbances.
Errors are of the mean angle, against IDA at rtol = 1e-10. Times are processor seconds on one
thread, once compiled. The exit status is 1 if the error of realize is above 1e-5 rad.
"""

import sys
import time

import numpy as np
from nonlinear_models import cartesian_pendulum, resonant_noise
from sksundae.ida import IDA
from threadpoolctl import threadpool_limits

from realize.greybox import mean_response, simulate
from realize.greybox._model._experiment import planned_experiment
from realize.greybox._nonlinear._integrator._ensemble import Ensemble
from realize.greybox._nonlinear._simulation import CompiledModel, PreparedExperiment

SAMPLES, STEP, REALIZATIONS, SEED = 2000, 0.1, 32, 1


def drawn_disturbances(model, t, u):
    """The spacing of the knots, and for each realization the polynomials that realize draws."""
    plan = PreparedExperiment(
        CompiledModel(model, 1e-6),
        planned_experiment(model, t, u, "linear"),
        "rest",
        disturbed=True,
    )
    task_seed = np.random.default_rng(SEED).integers(2**63, size=1).item()
    ensemble = Ensemble(plan.ensemble_setup([{}], REALIZATIONS, task_seed))
    table = ensemble._draw_disturbances(0, len(t) - 1)[0]
    return table.knots[1], np.moveaxis(table.coefficients[:, 0], -1, 0).tolist()


def ida_angle(model, t, u, spacing, pieces, rtol, atol):
    m, g, k, L = (model.values[name] for name in "mgkL")
    levels, slopes = u.tolist(), [*(np.diff(u) / STEP), 0.0]

    def force(now):
        sample, knot = int(now / STEP), min(int(now / spacing), len(pieces) - 1)
        (a, b, c, d), since = pieces[knot], now - knot * spacing
        gust = a + since * (b + since * (c + since * d))
        return levels[sample] + slopes[sample] * (now - sample * STEP) + gust * gust

    def residual(now, z, dz, out):
        (x1, x2, x4, x5, _, _), (d1, d2, d4, d5, d3, d6) = z.tolist(), dz.tolist()
        out[:] = (
            d1 - x4 + 2 * d6 * x1,
            d2 - x5 + 2 * d6 * x2,
            m * d4 - d3 * x1 + k * abs(x4) * x4 - force(now),
            m * d5 - d3 * x2 + k * abs(x5) * x5 + m * g,
            x1 * x1 + x2 * x2 - L * L,
            x4 * x1 + x5 * x2,
        )

    def jacobian(now, z, dz, residuals, c, out):
        (x1, x2, x4, x5, _, _), (d3, d6) = z.tolist(), dz[4:].tolist()
        out[:] = (
            (c + 2 * d6, 0, -1, 0, 0, 2 * c * x1),
            (0, c + 2 * d6, 0, -1, 0, 2 * c * x2),
            (-d3, 0, c * m + 2 * k * abs(x4), 0, -c * x1, 0),
            (0, -d3, 0, c * m + 2 * k * abs(x5), -c * x2, 0),
            (2 * x1, 2 * x2, 0, 0, 0, 0),
            (x4, x5, x1, x2, 0, 0),
        )

    solver = IDA(residual, jacfn=jacobian, rtol=rtol, atol=atol, max_num_steps=100_000)
    run = solver.solve(t, [0, -L, 0, 0, 0, 0], [0, 0, force(0.0) / m, 0, -m * g / L, 0])
    if not run.success:
        sys.exit(f"IDA failed: {run.message}")
    return np.arctan(run.y[:, 0] / -run.y[:, 1])


def main():
    model, t = cartesian_pendulum(), STEP * np.arange(SAMPLES)
    u = resonant_noise(t, 0.6, seed=0)
    measured = simulate(model, t, u, intersample="linear", seed=0).record.y[:, 0]
    spacing, realizations = drawn_disturbances(model, t, u)

    def ours():
        draws = {"realizations": REALIZATIONS, "seed": SEED, "jobs": 1}
        return mean_response(model, t, u, intersample="linear", rtol=1e-6, **draws).y[:, 0]

    def theirs(rtol=1e-6, atol=1e-9):
        return np.mean([ida_angle(model, t, u, spacing, w, rtol, atol) for w in realizations], 0)

    reference, seconds, errors = theirs(1e-10, 1e-11), [], []
    print(f"{SAMPLES} samples, {REALIZATIONS} realizations")
    print(f"{'':10}{'CPU s':>8}{'error (rad)':>13}{'cost (rad²)':>14}")
    for name, predictor in (("realize", ours), ("IDA loop", theirs)):
        start = time.process_time()
        mean = predictor()
        cost = np.mean((measured - mean) ** 2)
        seconds.append(time.process_time() - start)
        errors.append(np.abs(mean - reference).max())
        print(f"{name:10}{seconds[-1]:8.2f}{errors[-1]:13.1e}{cost:14.8f}")
    print(f"realize is {seconds[1] / seconds[0]:.0f} times as fast.")
    return int(errors[0] > 1e-5)


if __name__ == "__main__":
    with threadpool_limits(1):
        sys.exit(main())
