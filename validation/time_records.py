"""Fits to time records: measured ones, and synthetic ones with known truth.

    REALIZE_MEASUREMENTS=FOLDER python validation/time_records.py [PART ...]

The parts are measured, mimo, survey, coverage and long. Without names, all run.
The exit status is 1 if a figure is missed.
"""

import os
import sys
import time
import tracemalloc
from itertools import product
from pathlib import Path

import numpy as np
import record_plants as plants
from parts import run_parts
from scipy import signal

import realize
from realize.records import compare
from realize.spectra import multisine

MIMO_SEEDS, SURVEY_SEEDS = 10, 2
# No threshold of the fit was set with these.
COVERAGE_SEEDS = range(8800, 8804)


def timed(function, *arguments):
    began = time.process_time()
    return function(*arguments), time.process_time() - began


def listed(delays):
    return ", ".join(f"{delay.value:.2f} ± {delay.std:.2f}" for delay in delays) or "none"


def measured():
    if not (folder := os.environ.get("REALIZE_MEASUREMENTS")):
        print("Measured records are skipped: REALIZE_MEASUREMENTS is not set.")
        return {}
    print(f"{'file':24}{'states':>7}{'stable':>7}{'fit (%)':>14}{'rms':>16}{'CPU s':>7}  delays")
    fits = {}
    for path in sorted((Path(folder) / "time").iterdir()):
        result, seconds = timed(realize.fit, path)
        fits[path.stem] = result
        percentages = " ".join(f"{each:.1f}" for each in result.fit_percent)
        errors = " ".join(f"{each:.3g}" for each in result.rms)
        print(
            f"{path.name:24}{result.model.order:7}{result.stable!s:>7}{percentages:>14}"
            f"{errors:>16}{seconds:7.1f}  {listed(result.delays)}"
        )
    dryer = fits["hair_dryer"].data
    half = len(dryer) // 2
    first = realize.fit(dryer[:half])
    # Nothing is estimated on the second half: the simulation runs on with the same offsets.
    y = realize.simulate(first, dryer.t, dryer.u - first.input_offset, intersample="held").y
    error = (dryer.y - y - first.output_offset - first.drift * dryer.t[:, None])[half:]
    percentage = 100 * (1 - np.sqrt(np.mean(error**2)) / dryer.y[half:].std())
    print(
        f"\nhair_dryer.dat, fitted on the first half: {first.model.order} states, delay "
        f"{listed(first.delays)}. Second half: {percentage:.2f}%, or "
        f"{compare(first, dryer[half:]).fit_percent[0]:.2f}% with its own offset."
    )
    return {
        "stable models": all(result.stable for result in fits.values()),
        "tclab_step.csv within 0.35 K": fits["tclab_step"].rms[0] <= 0.35,
        "no unsupported delay in robot_arm.dat": all(
            delay.value > 3 * delay.std for delay in fits["robot_arm"].delays
        ),
        "hair_dryer.dat at 85.5% with 3 states": percentage >= 85.5 and first.model.order <= 3,
    }


def mimo():
    print("2×2 plants under 5% noise: errors of the four dead times, in samples")
    worst = []
    for seed in range(MIMO_SEEDS):
        truth = plants.two_by_two(seed)
        result, seconds = timed(realize.fit, truth.record)
        found = [process.dead_time for process in result.processes]
        errors = np.subtract(found, truth.delays) if len(found) == 4 else np.full(4, np.inf)
        worst.append(np.abs(errors).max())
        print(f"{seed:4}" + "".join(f"{each:8.3f}" for each in errors) + f"{seconds:7.1f} s")
    print(f"Largest: {max(worst):.3f}")
    return {"2×2 dead times within half a sample": max(worst) < 0.5}


def step_error(result, plant):
    """Of the step response over a quarter of the record, relative to the true one."""
    u = np.ones(plants.COUNT // 4)
    true = plants.respond(plant, u)
    return np.linalg.norm(plants.respond(result.model, u) - true) / np.linalg.norm(true)


def survey():
    print(f"Error of the step response in %, the worst of {SURVEY_SEEDS} seeds")
    print(" " * 17 + "".join(f"{test.__name__:>12}" for test in plants.TESTS))
    errors, scores, right_count, times = [], [], [], []
    for plant in plants.PLANTS:
        print(f"{plant.__name__:17}", end="")
        for test in plants.TESTS:
            for seed in range(SURVEY_SEEDS):
                truth = plants.experiment(plant, test, seed)
                result, seconds = timed(realize.fit, truth.record)
                errors.append(step_error(result, truth.plant))
                times.append(seconds)
                right_count.append(len(result.delays) == len(truth.delays))
                if right_count[-1] and truth.delays:
                    scores.append(abs(result.delays[0].value - truth.delays[0]))
                    scores[-1] /= result.delays[0].std
            print(f"{100 * max(errors[-SURVEY_SEEDS:]):12.1f}", end="", flush=True)
        print()
    close = np.mean(np.array(errors) < 0.1)
    print(
        f"{len(errors)} fits: median error {np.median(errors):.1%}, {close:.0%} within 10%; "
        f"{np.mean(right_count):.0%} with the right number of delays, and of those delays "
        f"{np.mean(np.array(scores) < 3):.0%} within 3 standard errors; "
        f"median CPU time {np.median(times):.1f} s"
    )
    return {"nine in ten step responses within 10%": close >= 0.9}


def coverage():
    print("Share of the true values within two standard errors")
    print(f"{'plant':17}{'fits':>6}{'response':>10}{'delays':>10}")
    s, responses, delays = 1j * np.geomspace(0.005, 0.5, 12), [], []
    for plant in plants.PLANTS:
        own_responses, own_delays = [], []
        for test, seed in product((plants.step, plants.prbs, plants.mid_run), COVERAGE_SEEDS):
            truth = plants.experiment(plant, test, seed)
            result = realize.fit(truth.record)
            errors = np.abs(result.model(s) - truth.plant(s))
            own_responses.append(np.mean(errors <= 2 * result.response_std(s)))
            if (result.model.order, len(result.delays)) == (truth.plant.order, len(truth.delays)):
                pairs = zip(result.delays, truth.delays, strict=True)
                own_delays += [abs(found.value - true) <= 2 * found.std for found, true in pairs]
        print(
            f"{plant.__name__:17}{len(own_responses):6}{np.mean(own_responses):10.1%}"
            f"{f'{sum(own_delays)}/{len(own_delays)}':>10}",
            flush=True,
        )
        responses += own_responses
        delays += own_delays
    print(
        f"{len(responses)} fits: {np.mean(responses):.1%} of the responses. {len(delays)} fits "
        f"with a delay and the true size: {np.mean(delays):.1%} of the delays."
    )
    return {
        "responses covered in 90 to 99%": 0.9 <= np.mean(responses) <= 0.99,
        "delays covered in 90 to 99%": 0.9 <= np.mean(delays) <= 0.99,
    }


def long():
    print(f"{'samples':>9}{'lsTFE, s':>10}{'MB':>6}{'fit, s':>8}{'error of the delay':>20}")
    rng, errors = np.random.default_rng(0), []
    for count in (10**4, 10**5, 10**6):
        sines = multisine(hz=np.geomspace(1e-3, 0.1, 16), period=1000, dt=1, periods=count // 1000)
        # A lag of 20 samples behind a dead time of 7.5, exact for a held input.
        half = np.exp(-0.5 / 20)
        lag = [*np.zeros(8), 1 - half, half - half**2], [1, -(half**2)]
        periodic, binary = (
            realize.TimeRecord(dt=1, u=u, y=signal.lfilter(*lag, u) + rng.normal(0, 0.02, count))
            for u in (sines.u[:, 0], plants.binary(rng, count))
        )
        tracemalloc.start()
        _, estimating = timed(realize.estimate_response, periodic)
        peak = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        result, fitting = timed(realize.fit, binary)
        errors.append(abs(result.delays[0].value - 7.5))
        print(f"{count:9}{estimating:10.2f}{peak:6.0f}{fitting:8.1f}{errors[-1]:20.1e}")
    return {"the delay of long logs within 0.05 samples": max(errors) < 0.05}


if __name__ == "__main__":
    sys.exit(run_parts((measured, mimo, survey, coverage, long), __doc__))
