"""How often `realize.fit`, with no hints, finds the system behind a noisy sweep.

    python validation/find_systems.py [FAMILY ...] [--first 0] [--seeds 20] [--verbose]

A system is found if the fit has as many delays, each within 2%, has at most one state too many, and
is nearer to the truth between the samples than half the noise. A delay is claimed if the result
calls it established. A claim is false if it is over three standard errors, and 0.1%, from every
true delay and from every echo of them. The exit status is 1 if over 5% of the claims are false.
"""

import argparse
import itertools
import sys
import time
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parent.parent))

import realize
from validation.delay_systems import FAMILIES, draw

MOST_FALSE = 0.05


@dataclass(frozen=True)
class Outcome:
    found: bool
    true: int
    claimed: int
    false: int
    seconds: float
    text: str


def echoes(delays, most):
    """The sums that take each delay up to `most` times."""
    counts = np.array(list(itertools.product(range(most + 1), repeat=len(delays)))[1:])
    return counts @ delays if len(delays) else delays


def trial(family, seed, **options):
    sweep, started = draw(family, seed), time.process_time()
    result = realize.fit(realize.FrequencyResponse(sweep.values, omega=sweep.omega), **options)
    seconds, true = time.process_time() - started, sweep.delays
    between = (sweep.omega[1:] + sweep.omega[:-1]) / 2
    truth = sweep.truth(between)
    error = np.linalg.norm(result.model.response(omega=between) - truth) / np.linalg.norm(truth)
    values = np.sort([delay.value for delay in result.delays])
    if len(values) != len(true):
        has_delays = False
    elif sweep.system.is_ambiguous:
        has_delays = (np.abs(values[:, None] / echoes(true, 1) - 1).min(axis=1) < 0.02).all()
    else:
        has_delays = (np.abs(values / true - 1) < 0.02).all()
    found = has_delays and result.order <= sweep.system.order + 1 and error < sweep.noise / 2
    claims, allowed = [d for d in result.delays if d.established], echoes(true, 4)
    false = sum(
        (np.abs(allowed - claim.value) > np.maximum(3 * claim.std, 1e-3 * allowed)).all()
        for claim in claims
    )
    text = (
        f"{sweep.text}: {result.structure}, order {result.order} for {sweep.system.order}, "
        f"delays {np.round(values[:5] / sweep.unit, 3)} for {np.round(true / sweep.unit, 3)}, "
        f"error {error:.2%}"
    )
    return Outcome(bool(found), len(true), len(claims), int(false), seconds, text)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("families", nargs="*", metavar="FAMILY", help=", ".join(FAMILIES))
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--seeds", type=int, default=20, help="draws of each family")
    parser.add_argument("--verbose", action="store_true", help="describe each miss or false claim")
    arguments, everything = parser.parse_args(), []
    print("| Family | Found | True delays | Claimed | False | Median time (s) | Worst time (s) |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    for family in arguments.families or FAMILIES:
        outcomes = []
        for seed in range(arguments.first, arguments.first + arguments.seeds):
            outcomes.append(last := trial(family, seed))
            if arguments.verbose and (last.false or not last.found):
                print(f"Seed {seed}, {last.false} false: {last.text}", file=sys.stderr)
        found, true, claimed, false = np.sum(
            [(o.found, o.true, o.claimed, o.false) for o in outcomes], 0
        )
        times = [outcome.seconds for outcome in outcomes]
        print(
            f"| `{family}` | {found}/{len(outcomes)} | {true} | {claimed} | {false} | "
            f"{np.median(times):.1f} | {max(times):.1f} |",
            flush=True,
        )
        everything += outcomes
    return int(sum(o.false for o in everything) > MOST_FALSE * sum(o.claimed for o in everything))


if __name__ == "__main__":
    warnings.simplefilter("ignore", realize.errors.RealizeWarning)
    sys.exit(main())
