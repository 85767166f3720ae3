"""What each family and heuristic of `realize.fit` is worth: the fits with it switched off.

    python validation/ablation.py [PART ...] [--seeds 2]

Each row has the systems found among the families of `find_systems.py`, the error of the thesis's
case study beyond its band, and the parameters that three measured networks need for their `tol`.
REALIZE_MEASUREMENTS names the folder of measurements.
"""

import argparse
import os
import sys
import time
import warnings
from contextlib import nullcontext
from pathlib import Path
from unittest.mock import patch

import numpy as np

sys.path.insert(0, str(Path(__file__).parent.parent))

import realize
from tests.fitting.systems import case_study
from validation.delay_systems import FAMILIES
from validation.find_systems import trial

POOL, LFT, PATHS = "_families.CandidatePool", "_lft._search", "_paths._search.PathSearch"
# For each part, the function that holds it, and one that does nothing in its place.
PARTS = {
    "nothing": None,
    "paths": (f"{POOL}._add_paths", lambda *_: []),
    "modal loops": (f"{POOL}._add_modal_loops", lambda *_: None),
    "scouted dead time": (f"{POOL}._scouted_dead_times", lambda *_: []),
    "vector fitting": (f"{POOL}._vector_fitting_start", lambda *_: None),
    "rearranged paths": (f"{PATHS}._rearrange_delays", lambda _, fit, __: fit),
    "exchanged terms": (f"{PATHS}._exchange_terms", lambda _, fit, __: fit),
    "Loewner starts": ("_families.loewner_starts", lambda *_: []),
    "Levy starts": (f"{LFT}.levy_models", lambda *_: []),
}
NETWORKS = {"coax_40ghz.s2p": 0.022, "rg58_4m08_open.s1p": 0.012, "e5071b_4port_75ohm.s4p": 0.0035}


def figures(seeds):
    started = time.process_time()
    outcomes = [trial(family, seed) for family in FAMILIES for seed in range(100, 100 + seeds)]
    cells = [f"{sum(each.found for each in outcomes)}/{len(outcomes)}"]
    cells.append(f"{time.process_time() - started:.0f}")
    system = case_study()
    result = realize.fit(system.sampled(np.linspace(0.05, 30, 600), 0.01))
    cells.append(f"{system.error_of(result.model, np.linspace(30, 100, 1400)):.2%}")
    for name, tol in NETWORKS.items():
        data = realize.read(Path(os.environ["REALIZE_MEASUREMENTS"], "touchstone", name))
        result = realize.fit(data[::2], tol=tol)
        cells.append(str(result.parameter_count) if result.converged else "missed")
    return cells


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    parser.add_argument("--seeds", type=int, default=2, help="draws of each family")
    arguments = parser.parse_args()
    print("| Switched off | Found | Time (s) | Case study | Coax | RG58 | E5071B |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    for name in arguments.parts or PARTS:
        part = PARTS[name]
        with patch(f"realize.fitting.{part[0]}", part[1]) if part else nullcontext():
            print(f"| {name} | {' | '.join(figures(arguments.seeds))} |", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", realize.errors.RealizeWarning)
    main()
