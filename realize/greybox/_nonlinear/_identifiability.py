"""Local identifiability and observability: the rank of the outputs' sensitivities."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from realize._core.arrays import Array
from realize._core.executors import Serial
from realize._core.notes import Note
from realize.errors import InputError
from realize.greybox._identification._criteria import PredictionErrors
from realize.greybox._identification._policy import POLICY
from realize.greybox._identification._search import Coordinates, free_parameters, unit_columns
from realize.greybox._identification._uncertainty import indeterminacy_of, uncertainty_of
from realize.greybox._model._arguments import Names, Values
from realize.greybox._model._experiment import (
    Initial,
    InputsLike,
    IntersampleChoice,
    planned_experiment,
)
from realize.greybox._model._model import GreyBox, as_model
from realize.greybox._nonlinear._criterion import (
    SimulatedCriterion,
    SimulatedProblem,
    criterion_of,
    simulated_problem,
)
from realize.greybox._nonlinear._simulation import CompiledModel, PreparedExperiment
from realize.greybox._nonlinear._structure._index_reduction import ReducedDAE
from realize.greybox._nonlinear._structure._initialization import Initialization

# The default experiment: its samples, and how many cycles each of its sines makes.
_SAMPLES = 200
_CYCLES = np.array([0.7, 1.9, 4.3, 9.7])
# Below this singular value of the sensitivities, with columns of norm 1, the verdict is close.
_WEAK_SINGULAR_VALUE = 1e-5


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Identifiability:
    """What exact measurements of one experiment determine, near the model's values. Print it.

    An unknown initial value is named as in ``"speed(0)"``.

    Attributes
    ----------
    identifiable, observable : bool
        Whether they determine all free parameters, and all variables.
    unknowns : dict
        The free parameters and the unknown initial values, with the values that were tried.
    rank : int
        How many independent combinations of them are determined.
    determined, unobservable : tuple of str
        The unknowns that are determined, and the variables that are not.
    undetermined : tuple of dict
        Each gives small changes of some unknowns that together leave the outputs as they are.
    combinations : dict
        The values of products, sums and sums of reciprocals of those that are determined.
    notes : tuple of str
        The same in words, and a warning if the verdict is close.
    """

    identifiable: bool
    observable: bool
    unknowns: dict[str, float]
    rank: int
    determined: tuple[str, ...]
    unobservable: tuple[str, ...]
    undetermined: tuple[dict[str, float], ...]
    combinations: dict[str, float]
    notes: tuple[Note, ...]

    def __bool__(self) -> bool:
        return self.identifiable

    def __repr__(self) -> str:
        verdicts = (
            "identifiable" if self.identifiable else "not identifiable",
            "observable" if self.observable else "not observable",
        )
        known = [*self.determined, *(f"{n} = {v:.6g}" for n, v in self.combinations.items())]
        lines = [
            f"Locally {', '.join(verdicts)}: rank {self.rank} of {len(self.unknowns)}.",
            f"Determined: {', '.join(known)}." if known else "",
            f"Not observable: {', '.join(self.unobservable)}." if self.unobservable else "",
        ]
        return "\n".join(filter(None, [*lines, *self.notes]))


def identifiability(
    model: GreyBox,
    t: ArrayLike | None = None,
    u: InputsLike = None,
    *,
    initial: Initial = "unknown",
    fixed: Names = (),
    intersample: IntersampleChoice = "held",
) -> Identifiability:
    """Decide which parameters and variables the outputs determine, before any is measured.

    The verdict is local: it holds near the model's values, and for this experiment. Disturbances
    and noise are left out.

    Parameters
    ----------
    model : Model, or the result of `estimate`
        Linear or not, whole or from `assemble`.
    t, u, intersample
        The experiment, as for `simulate`. By default the times span the model's time constants at
        the start, and each input is a sum of sines between 0.5 and 1.5.
    initial : {"unknown", "rest", "steady"} or dict
        What is known of the start. Unknown states are tried at their `guess`, or without one at
        generic values.
    fixed : list of str
        Free parameters to take as known.

    Examples
    --------
    >>> from realize.greybox import Free, Model
    >>> lag = Model(lambda x, dx, u, p: p.R * p.C * dx.v == u.e - x.v, variables="v", inputs="e",
    ...             parameters={"R": Free(2.0), "C": Free(3.0)})
    >>> identifiability(lag).combinations
    {'R·C': 6.0}
    """
    model = as_model(model).replace(noise=1.0)
    free = free_parameters(model, fixed)
    compiled = CompiledModel(model, 1e-10, list(free))
    hints = {} if initial in ("rest", "steady") else _generic_states(compiled.reduced)
    if t is None:
        if u is not None and not callable(u) and np.size(u) > len(model.inputs):
            raise InputError("u holds samples, so give their times t too.")
        first = planned_experiment(model, [0, 1], 1.0 if u is None else u, "held")
        t = _default_times(Initialization(compiled.reduced, first, initial, hints=hints))
    if u is None:
        t = planned_experiment(model, t, None, "held").t
        u, intersample = _multisines(t, len(model.inputs)), "band_limited"
    experiment = planned_experiment(model, t, u, intersample)
    plan = PreparedExperiment(compiled, experiment, initial, disturbed=False, hints=hints)
    criterion, unknowns = criterion_of([plan], initial, None, Serial())
    if not free | unknowns:
        raise InputError("Nothing is unknown. Mark parameters as Free, or leave out initial=.")
    coordinates = Coordinates.of(free | unknowns)
    criterion = _with_exact_record(criterion, coordinates.values(coordinates.start))
    return _verdict(*simulated_problem(criterion, coordinates))


def _generic_states(reduced: ReducedDAE) -> dict[str, float]:
    """Seeded values for the states without a guess. From zero, many parameters have no effect."""
    names, guess = reduced.names[: len(reduced.states)], reduced.model.guess
    draws = np.random.default_rng(0).uniform(0.1, 0.5, len(names)).round(2).tolist()
    return {name: draw for name, draw in zip(names, draws, strict=True) if name not in guess}


def _multisines(t: Array, count: int) -> Array:
    """`count` seeded sums of sines between 0.5 and 1.5."""
    cycles = _CYCLES[:, None] * np.random.default_rng(0).uniform(0.8, 1.2, (len(_CYCLES), count))
    phases = 2 * np.pi * ((t - t[0]) / np.ptp(t))[:, None, None] * cycles
    return 1 + np.sin(phases).mean(axis=1) / 2


def _default_times(start: Initialization) -> Array:
    """Times that span the slowest mode and the delays, and are dense at first for the fastest."""
    reduced, rates = start.reduced, start.eigenvalues()
    # The constraints add modes at zero, which rounding scatters.
    least = np.abs(rates).max(initial=0.0) * (1e-6 if reduced.h.numel() else 1e-13)
    rates = rates[np.abs(rates) > least]
    delay = reduced.equations.delays_at(start.p).max()
    if not len(rates):
        return np.linspace(0, 10 * (delay or 1.0), _SAMPLES)
    undamped = np.abs(rates.imag[np.abs(rates.real) < 0.01 * np.abs(rates)]).max(initial=0.0)
    span = 10 / max(np.abs(rates).min(), 3 * rates.real.max(), undamped / 50) + 3 * delay
    even = np.linspace(0, span, _SAMPLES)
    halvings = int(np.log2(max(10 * even[1] * np.abs(rates).max(), 1)))
    return np.union1d(even, even[1] / 2.0 ** np.arange(halvings + 1))


def _with_exact_record(criterion: SimulatedCriterion, values: Values) -> SimulatedCriterion:
    """The criterion on the model's own response, with each output weighed by its variation."""
    y, model = criterion.predictions([values], 0)[..., 0], criterion.model
    sizes = np.maximum(np.ptp(y, axis=0), 1e-3 * np.abs(y).max(axis=0))
    noise = dict(zip(model.outputs, 1e-3 * np.where(sizes > 0, sizes, 1.0), strict=True))
    experiment = replace(criterion.experiments[0], y=y, seen=np.ones(y.shape, dtype=bool))
    return replace(criterion, model=model.replace(noise=noise), experiments=(experiment,))


def _verdict(problem: SimulatedProblem, errors: PredictionErrors) -> Identifiability:
    """The rank of the sensitivities at the model's values, and what their null space touches."""
    z, names = problem.coordinates.start, problem.coordinates.names
    is_parameter = np.array([name in problem.criterion.model.parameters for name in names])
    found = uncertainty_of(problem, z, errors, is_parameter)
    undetermined, combinations, notes = indeterminacy_of(problem, errors, found, names)
    rank, is_flat = len(names) - len(found.flat), found.flat.any(axis=0)
    values = np.linalg.svd(unit_columns(problem.jacobian(z, errors))[0], compute_uv=False)
    if rank and values[rank - 1] < _WEAK_SINGULAR_VALUE:
        text = (
            f"The verdict is close: one combination acts only {values[rank - 1]:.0e} times as much "
            "as its parts. No real record would determine it. Try a richer experiment."
        )
        notes.append(Note("weakly_identifiable", text))
    unobservable = _unobservable_variables(problem, found.flat)
    return Identifiability(
        identifiable=not (is_flat & is_parameter).any(),
        observable=not unobservable,
        unknowns=problem.coordinates.values(z),
        rank=rank,
        determined=tuple(np.array(names)[~is_flat].tolist()),
        unobservable=unobservable,
        undetermined=undetermined,
        combinations={text: value for text, (value, _) in combinations.items()},
        notes=tuple(notes),
    )


def _unobservable_variables(problem: SimulatedProblem, flat: Array) -> tuple[str, ...]:
    """The variables that change along a direction in which the outputs do not."""
    coordinates, columns = problem.coordinates, problem.criterion.plans[0].columns
    z, moving, step = coordinates.start, set(), POLICY.difference_step
    for direction in flat:
        shift = step * direction / np.abs(direction / coordinates.unit_steps(z)).max()
        points = [coordinates.values(z + shift), coordinates.values(z - shift)]
        runs = problem.criterion.predictions(points, 0, slice(None))
        change, peak = np.abs(np.diff(runs)).max(axis=(0, 2)), np.abs(runs).max(axis=(0, 2))
        moving |= {name for name, k in columns.items() if change[k] > 1e-4 * step * peak[k]}
    return tuple(name for name in columns if name in moving)
