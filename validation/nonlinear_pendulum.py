"""The pendulum study of the simulation-based prediction error method, and the checks around it.

    python validation/nonlinear_pendulum.py [long] [hybrid] [study] [cost] [bias]

All data is synthetic. `cost` draws build/pendulum_cost.png. The exit status is 1 on a miss.
"""

import sys
import time
from pathlib import Path

import numpy as np
from nonlinear_models import (
    angle_equation,
    cartesian_pendulum,
    coupled_support,
    gusty_lag,
    gusty_record,
    hybrid_pendulum,
    hybrid_support,
    resonant_noise,
)
from parts import run_parts

from realize.greybox import analyse, estimate, mean_response, simulate

LENGTH = 6.25
TRANSIENT = 500
PLOT = Path("build/pendulum_cost.png")


def long():
    t = np.linspace(0, 1000, 10_001)
    u = resonant_noise(t, 0.6, seed=0)
    run = simulate(cartesian_pendulum(), t, u, seed=None, rtol=1e-10)
    drift = np.abs(run["x1"] ** 2 + run["x2"] ** 2 - LENGTH**2).max()
    error = np.abs(run.y[:, 0] - angle_equation(t, u)).max()
    print(f"1,000 s: constraint within {drift:.1e} m², angle within {error:.1e} rad.")
    return {"constraint": drift <= 1e-7, "angle": error <= 1e-6}


def hybrid():
    found, t = analyse(hybrid_pendulum(0.05)), np.linspace(0, 4, 81)
    print(f"Hybrid pendulum: strangeness index {found.strangeness_index}, {found.kind}.")
    coupled, errors = coupled_support(t), []
    for delay in (0.02, 0.002, 0.0002, 0):
        errors.append(np.abs(hybrid_support(delay, t) - coupled).max())
        print(f"  τ = {delay:<7g} differs from the coupled system by {errors[-1]:.1e} m")
    return {
        "hybrid type": found.strangeness_index == 2 and found.kind != "advanced",
        "hybrid limit": all(np.diff(errors) < 0),
    }


def swung(samples, seed, drive=0.6, disturbance=0.2):
    t = 0.1 * np.arange(samples)
    u = resonant_noise(t, drive, seed=1000 + seed)
    return simulate(cartesian_pendulum(disturbance), t, u, seed=seed, rtol=1e-6).record


def study(samples=50_000):
    """The paper's text and its authors' program swap the two scales, so both are run."""
    print(f"Pendulum study: {samples} samples, true L = {LENGTH}, searched from 5.")
    print(f"{'input':>7}{'disturbance':>13}{'mean of 32':>18}{'CPU s':>7}{'output error':>18}")
    errors = []
    for drive, disturbance in ((0.6, 0.2), (0.2, 0.6)):
        record = swung(samples, 0, drive, disturbance)
        model = cartesian_pendulum(disturbance).with_values(L=5.0)
        options = {"initial": "steady", "missing": np.arange(samples)[:, None] < TRANSIENT}
        start = time.process_time()
        mean = estimate(model, record, realizations=32, seed=1, **options).parameters["L"]
        seconds = time.process_time() - start
        plain = estimate(model, record, criterion="output_error", **options).parameters["L"]
        texts = ["{:.3f} ± {:.3f}".format(*each) for each in (mean, plain)]
        print(f"{drive:7}{disturbance:13}{texts[0]:>18}{seconds:7.0f}{texts[1]:>18}", flush=True)
        errors.append(abs(mean[0] / LENGTH - 1))
    return {"length": max(errors) <= 0.02}


def bias(runs=20):
    found = {"output_error": [], "mean": []}
    for seed in range(runs):
        record = gusty_record(seed, samples=1000)
        for criterion, estimates in found.items():
            draws = {"realizations": 32, "seed": runs + seed} if criterion == "mean" else {}
            result = estimate(
                gusty_lag(), record, criterion=criterion, initial="rest", fixed="power", **draws
            )
            estimates.append(result.parameters["gain"])
    print(f"A lag in gusts, {runs} records: the gain is 2, and output error tends to 2.5.")
    for criterion, estimates in found.items():
        values, stds = np.transpose(estimates)
        print(
            f"  {criterion:13}{values.mean():.3f}, scatter {values.std(ddof=1):.3f}, "
            f"stated standard error {stds.mean():.3f}"
        )
    plain, mean = (np.mean(estimates, axis=0)[0] for estimates in found.values())
    return {"known bias": abs(plain - 2.5) < 0.04, "bias removed": abs(mean - 2) < 0.04}


def cost():
    import matplotlib.pyplot as plt

    record, lengths = swung(5000, 0, 0.2, 0.6), np.linspace(5.9, 6.6, 36)

    def cost_at(length, seed):
        model = cartesian_pendulum(0.6).with_values(L=length)
        mean = mean_response(model, record.t, record.u, realizations=20, seed=seed)
        return np.mean((record.y - mean.y)[TRANSIENT:] ** 2)

    fresh = [cost_at(length, 2 + k) for k, length in enumerate(lengths)]
    fixed = [cost_at(length, 1) for length in lengths]
    figure, axes = plt.subplots(figsize=(6.4, 3.6), layout="constrained")
    axes.plot(lengths, fresh, ".-", label="Fresh noise")
    axes.plot(lengths, fixed, label="Fixed noise")
    axes.axvline(LENGTH, color="grey", linestyle=":", label="True length")
    axes.set(xlabel="Length (m)", ylabel="Mean squared error (rad²)")
    axes.set_title("Synthetic pendulum: 5,000 samples, mean of 20 realizations", fontsize=10)
    axes.legend(loc="upper center", ncols=3, fontsize=9)
    axes.margins(y=0.2)
    PLOT.parent.mkdir(exist_ok=True)
    figure.savefig(PLOT, dpi=90)
    rough, smooth = (np.std(np.diff(costs, 4)) for costs in (fresh, fixed))
    print(f"Fourth differences of the cost: {rough:.1e} with fresh noise, {smooth:.1e} with fixed.")
    return {"smooth cost": smooth < 0.01 * rough}


if __name__ == "__main__":
    sys.exit(run_parts((long, hybrid, study, cost, bias), __doc__))
