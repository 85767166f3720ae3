"""`realize.fit` on synthetic systems whose response and delays are known.

The exit status is 1 if a figure is missed. Name studies on the command line to run only those.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
from parts import run_parts

import realize

sys.path.insert(0, str(Path(__file__).parent.parent))
from tests.fitting.systems import KINDS, System, case_study, random_grid, random_system


def thesis():
    """The 12-state model of Unger's section 8.4, 600 samples, 1% noise, no hints, 20 seeds."""
    system, omega, rows = case_study(), np.linspace(0.05, 30, 600), []
    for seed in range(20):
        result = realize.fit(system.sampled(omega, 0.01, seed))
        errors = [system.error_of(result.model, w) for w in (omega, np.linspace(30, 100, 1400))]
        miss = max((abs(delay.value - 1) for delay in result.delays), default=np.inf)
        rows.append([result.model.order, *errors, miss])
    good = (np.array(rows) <= [6, 0.006, 0.02, 2e-4]).all(axis=1)
    print("          states  in band  30-100 rad/s  error of τ")
    for name, summary in (("median", np.median), ("worst", np.max)):
        print("{:8}{:8.0f}{:9.4f}{:14.4f}{:12.1e}".format(name, *summary(rows, axis=0)))
    print(f"{good.sum()} of 20 seeds are within 6 states, 0.006, 0.02 and 2e-4.")
    return {"known truth": good.sum() >= 18}


def coverage():
    """Hits of 95% intervals: e^(−0.7s)/(s + 1 + 0.5e^(−5s)), 3% noise, 200 draws."""
    system = System(lambda s: np.exp(-0.7 * s) / (s + 1 + 0.5 * np.exp(-5 * s)), [0.7, 5])
    omega, hits = np.linspace(0.05, 10, 150), []
    for seed in range(200):
        result = realize.fit(system.sampled(omega, 0.03, seed), "dead_time_loop", order=1)
        pairs = zip(result.delays, system.delays, strict=True)
        misfit = np.abs(result.model(1j * omega).ravel() - system.response(1j * omega))
        band = np.mean(misfit < 2 * result.response_std(1j * omega).ravel())
        hits.append(
            [*(abs(delay.value - truth) < 1.96 * delay.std for delay, truth in pairs), band]
        )
    shares = np.mean(hits, axis=0)
    print("Dead time {:.1%}, loop delay {:.1%}, response {:.1%}.".format(*shares))
    return {"coverage": ((shares >= 0.9) & (shares <= 0.99)).all()}


def path_coverage():
    """Hits of 95% intervals: two echoes of 1/(s + 4), with noise that rises with ω, 200 draws."""
    s, delays, hits = 1j * np.linspace(0.05, 12, 200), [2, 7], []
    clean = 4 * (np.exp(-2 * s) + 0.6 * np.exp(-7 * s)) / (s + 4)
    for seed in range(200):
        noise = np.random.default_rng(seed).normal(size=(len(s), 2)) @ [1, 1j]
        data = realize.FrequencyResponse(clean + 0.01 * (s.imag / 12) ** 2 * noise, omega=s.imag)
        result = realize.fit(data, "paths", order=1, delays=[(1, 3), (6, 8)])
        pairs = zip(result.delays, delays, strict=True)
        hits.append([abs(delay.value - truth) < 1.96 * delay.std for delay, truth in pairs])
    shares = np.mean(hits, axis=0)
    print("First path {:.1%}, second path {:.1%}.".format(*shares))
    return {"path coverage": ((shares >= 0.9) & (shares <= 0.99)).all()}


def stability():
    """200 noisy fits of random systems: "auto" on half, and each named structure on the rest."""
    named = [
        *("rational", "dead_time", "paths", "loop", "dead_time_loop", "state_delay"),
        *("neutral", "difference", "second_order", "integral", "viscoelastic"),
    ]
    unstable, found, ratios = 0, [], []
    for seed in range(200):
        kind, noise = KINDS[seed // 2 % len(KINDS)], (0.003, 0.01, 0.03, 0.1, 0.3)[seed % 5]
        structure = named[seed // 22 % len(named) - seed // 2 % len(named)] if seed % 2 else "auto"
        system, omega = random_system(kind, seed), random_grid(seed)[::2]
        result = realize.fit(system.sampled(omega, noise, seed), structure)
        unstable += not realize.stability(result.model).strongly_stable
        if structure == "auto":
            ratios.append(system.error_of(result.model, omega) / noise)
            found += [
                any(abs(delay.value - truth) < 3 * delay.std for delay in result.delays)
                for truth in system.delays
            ]
    print(f"{unstable} of 200 models are not strongly stable.")
    print(
        f"With no hints, {sum(found)} of {len(found)} true delays are within 3 std of a "
        f"fitted one. The error against the truth is {np.median(ratios):.2f} of the noise in the "
        f"median, and {max(ratios):.2f} at worst."
    )
    return {"stability": unstable == 0}


if __name__ == "__main__":
    warnings.simplefilter("ignore", realize.errors.RealizeWarning)
    sys.exit(run_parts((thesis, coverage, path_coverage, stability), __doc__))
