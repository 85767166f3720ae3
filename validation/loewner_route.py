"""`realize.fit(data, method="loewner")` on generated loops, and on the thesis's case study.

    python validation/loewner_route.py [loops] [thesis]

All data is synthetic. The exit status is 1 if a figure is missed.
"""

import sys
import time

import numpy as np
from case_study import (
    TABLE_8_1,
    TABLE_8_5,
    THESIS_DELAY,
    error_norms,
    experiment,
    true_model,
    validation_records,
)
from find_systems import MOST_FALSE, trial
from parts import run_parts

import realize

SEEDS = range(1000, 1040)
LEAST_FOUND = 0.7


def loops():
    """Scalar loops of 1 to 5 states under noise, with no hint but structure="loop"."""
    outcomes = [trial("loop", seed, structure="loop", method="loewner") for seed in SEEDS]
    for seed, each in zip(SEEDS, outcomes, strict=True):
        if each.false or not each.found:
            print(f"Seed {seed}, {each.false} false: {each.text}")
    found, claimed, false = np.sum([(each.found, each.claimed, each.false) for each in outcomes], 0)
    times = [each.seconds for each in outcomes]
    print(f"Found {found} of {len(SEEDS)}. Of {claimed} established delays, {false} are false.")
    print(f"CPU time: {np.median(times):.1f} s in the median, and {max(times):.1f} s at most")
    return {
        f"{LEAST_FOUND:.0%} found": found >= LEAST_FOUND * len(SEEDS),
        f"at most {MOST_FALSE:.0%} false": false <= MOST_FALSE * claimed,
    }


def thesis():
    """The case study of section 8.4, from its two time records in one call."""
    plant = true_model()
    records = [experiment(plant, *row)[0] for row in TABLE_8_1]
    began = time.process_time()
    result = realize.fit(records, "loop", method="loewner")
    print(f"{result}\n\nCPU time: {time.process_time() - began:.1f} s")
    error, norms = result.delays[0].value - 1, error_norms(result.model, validation_records(plant))
    print(f"Error of the delay: {abs(error):.1e} s; in the thesis {1 - THESIS_DELAY:.1e} s")
    print(f"Table 8.5\n{'':4}{'thesis':>20}{'here':>20}\n{'':4}" + f"{'L∞':>10}{'L₂':>10}" * 2)
    for k, row in enumerate(np.hstack([TABLE_8_5, norms]), 1):
        print(f"u{k:<3}" + "".join(f"{value:10.1e}" for value in row))
    return {
        "τ within 3e-4": abs(error) <= 3e-4,
        "a stable model": result.stable,
        "a tenth of Table 8.5": (norms <= TABLE_8_5 / 10).all(),
    }


if __name__ == "__main__":
    sys.exit(run_parts([loops, thesis], __doc__))
