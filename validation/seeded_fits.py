"""Show that a change of the code leaves the fits as they were.

    python validation/seeded_fits.py before.json [PREFIX ...]

If the file is missing, the fits are recorded in it. Otherwise they are compared with it, and the
exit status is 1 if a structure, a size or a delay differs. All data is synthetic.
"""

import json
import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import record_plants as plants
from greybox_models import drive, drive_run

import realize

sys.path.insert(0, str(Path(__file__).parent.parent))
from tests.fitting.systems import KINDS, case_study, random_grid, random_system

SEED = 1300
# A value counts as unchanged if it moves by less than this share of its standard error.
TOLERANCE = 0.05


def fit_response(kind, seed, structure="auto", **options):
    data = random_system(kind, seed).sampled(random_grid(seed), 0.01, seed)
    return realize.fit(data, structure, **options)


def fit_network(kind, seed):
    """A one-port whose peak gain is just under 1, so that its fit needs enforcement."""
    data = random_system(kind, seed).sampled(random_grid(seed), 0.01, seed)
    values = 1.02 * data.values / np.abs(data.values).max()
    return realize.fit(realize.FrequencyResponse(values, omega=data.omega, kind="S"), passive=True)


def fit_record(plant, test, seed, **options):
    return realize.fit(plants.experiment(plant, test, seed).record, **options)


def cases():
    for k, kind in enumerate(KINDS):
        yield f"response {kind}", partial(fit_response, kind, SEED + k)
    yield "response tol", partial(fit_response, "paths", SEED, tol=0.02)
    yield "response robust", partial(fit_response, "dead_time", SEED, robust=True)
    yield "response relative", partial(fit_response, "loop", SEED, weight="relative")
    yield "response neutral", partial(fit_response, "loop", SEED + 1, "neutral")
    thesis = case_study().sampled(np.linspace(0.05, 30, 600), 0.01, SEED)
    yield "response thesis", partial(realize.fit, thesis)
    for kind in ("rational", "dead_time", "echo"):
        yield f"passive {kind}", partial(fit_network, kind, SEED)
    for k in range(12):
        plant, test = plants.PLANTS[k % len(plants.PLANTS)], plants.TESTS[k % len(plants.TESTS)]
        yield f"record {plant.__name__} {test.__name__}", partial(fit_record, plant, test, SEED)
    yield "record robust", partial(fit_record, plants.oscillator, plants.prbs, SEED, robust=True)
    yield "record 2x2", lambda: realize.fit(plants.two_by_two(SEED).record)
    for seed in (SEED, SEED + 1):
        yield (
            f"greybox {seed}",
            lambda k=seed: realize.greybox.estimate(drive(0), drive_run(k).record),
        )


def outcome(result):
    """The structure and size, and each delay or physical parameter with its standard error."""
    if isinstance(result, realize.greybox.Estimate):
        values = list(result.parameters.values())
    else:
        values = [(delay.value, delay.std) for delay in result.delays]
    shape = [result.structure, result.model.order, result.parameter_count, len(values)]
    return {"shape": shape, "values": values, "error": result.error}


def compare(old, new):
    """A line of text, and whether the fit is unchanged."""
    if old["shape"] != new["shape"]:
        return f"{old['shape']} became {new['shape']}", False
    (before, std), (after, new_std) = (np.reshape(x["values"], (-1, 2)).T for x in (old, new))
    known = np.isfinite(std) & (std > 0)
    shift = np.max(np.abs(after - before)[known] / std[known], initial=0)
    ratios = new_std[known] / std[known] if known.any() else [1.0]
    text = (
        f"values moved by {shift:.1e} std, std × {min(ratios):.3f} to {max(ratios):.3f}, "
        f"error × {new['error'] / old['error']:.5f}"
    )
    return text, shift < TOLERANCE


def main(path, *prefixes):
    recorded = json.loads(Path(path).read_text()) if Path(path).exists() else None
    outcomes, changed = {}, 0
    for name, fit in cases():
        if not name.startswith(prefixes or ""):
            continue
        outcomes[name] = outcome(fit())
        text, same = (
            compare(recorded[name], outcomes[name]) if recorded else (outcomes[name]["shape"], True)
        )
        changed += not same
        print(f"{name:36}{'' if same else 'CHANGED: '}{text}", flush=True)
    if recorded is None:
        Path(path).write_text(json.dumps(outcomes, indent=1))
    else:
        print(f"{changed} of {len(outcomes)} fits changed.")
    return int(changed > 0)


if __name__ == "__main__":
    warnings.simplefilter("ignore", realize.errors.RealizeWarning)
    sys.exit(main(*sys.argv[1:]) if sys.argv[1:] else __doc__)
