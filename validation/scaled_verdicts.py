"""Verdicts on synthetic systems whose gains and units range over many decades.

    python validation/scaled_verdicts.py [SYSTEMS [FIRST_SEED]]

Each family of `scaled_systems.py` gives SYSTEMS models, 100 by default, at each of two settings.
The exit status is 1 if a verdict is wrong, or if one is undecided at the ordinary setting.
"""

import sys
from collections import Counter

import numpy as np
from scaled_systems import PASSIVITY_FAMILIES, STABILITY_FAMILIES, outcome

# The decades, to either side of 1, of the gains and of the units.
STABILITY_SETTINGS = {"ordinary": (3, 15), "extreme": (15, 15)}
PASSIVITY_SETTINGS = {"ordinary": (3, 6), "extreme": (6, 15)}


def main(count=100, first=0):
    print(f"{'Family':14}{'Setting':10}{'true':>6}{'right':>7}{'undecided':>11}{'wrong':>7}")
    failed = False
    for families, settings in [
        (STABILITY_FAMILIES, STABILITY_SETTINGS),
        (PASSIVITY_FAMILIES, PASSIVITY_SETTINGS),
    ]:
        for family in families:
            for name, decades in settings.items():
                seeds = range(first, first + count)
                truths, found = zip(*(outcome(family, k, *decades) for k in seeds), strict=True)
                tally = Counter(found)
                banned = {"wrong", "undecided"} if name == "ordinary" else {"wrong"}
                faults = [seed for seed, word in zip(seeds, found, strict=True) if word in banned]
                print(
                    f"{family.__name__:14}{name:10}{np.sum(truths):6}{tally['right']:7}"
                    f"{tally['undecided']:11}{tally['wrong']:7}  {faults[:8] or ''}",
                    flush=True,
                )
                failed = failed or bool(faults)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
