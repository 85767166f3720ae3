"""How often ``interpolate(..., minimal=True)`` finds the size of a random system from its samples.

Run ``python validation/minimal_realizations.py [SEED]``. It exits with status 1 if a model is wrong
between the samples, or if fewer than 95% have the size of their system.
"""

import sys
import time
import warnings
from itertools import product

import numpy as np

from realize import structures
from realize.interpolation import Samples, interpolate

FUNCTIONS = {
    structures.state_delay(1.0): lambda s: [s, -(s**0), -np.exp(-s)],
    structures.neutral(1.0): lambda s: [s, -(s**0), -np.exp(-s), -s * np.exp(-s)],
    structures.second_order(): lambda s: [s**2, s, s**0],
}
SHAPES = [(1, 1), (1, 1), (2, 2), (1, 2), (3, 2)]
SIZES = range(1, 7)
POINTS = 1j * np.linspace(0.05, 30, 120)
BETWEEN = (POINTS[1:] + POINTS[:-1]) / 2


def trial(structure, size, shape, random):
    """Whether the size was found, the error between the samples if so, and the seconds taken."""
    A = random.normal(size=(len(structure), size, size))
    B, C = random.normal(size=(1, size, shape[1])), random.normal(size=(shape[0], size))

    def H(s):
        return C @ np.linalg.solve(np.einsum("ks,kij->sij", FUNCTIONS[structure](s), A), B)

    start = time.perf_counter()
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always")
        model = interpolate(Samples(POINTS, H(POINTS)), structure, minimal=True)
    seconds = time.perf_counter() - start
    error = np.abs(model(BETWEEN) - H(BETWEEN)).max() / np.abs(H(BETWEEN)).max()
    return model.size <= size, 0 if warned else error, seconds


def main(seed=0):
    random, everything = np.random.default_rng(seed), []
    print(f"Found, of {len(SHAPES)} systems each, at the sizes {SIZES[0]} to {SIZES[-1]}")
    for structure in FUNCTIONS:
        results = [trial(structure, *case, random) for case in product(SIZES, SHAPES)]
        found = np.reshape([result[0] for result in results], (len(SIZES), -1)).sum(axis=1)
        print(f"  {structure.name:14}", *found, flush=True)
        everything += results
    found, errors, seconds = np.transpose(everything)
    print(f"{found.sum():.0f} of {len(found)}; largest error between samples {errors.max():.0e}")
    print(f"Seconds: median {np.median(seconds):.2f}, longest {seconds.max():.1f}")
    return int(found.mean() < 0.95 or errors.max() > 1e-6)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
