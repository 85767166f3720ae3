"""The structure of a model: its index, its states, the type of its delays, and its noise."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from realize._core.arrays import frozen
from realize._core.checks import number
from realize.errors import AnalysisError, SimulationError, SingularError
from realize.greybox._model._experiment import Initial, planned_experiment
from realize.greybox._model._model import Model, as_model
from realize.greybox._nonlinear._structure._derivative_array import (
    CharacteristicValues,
    characteristic_values,
)
from realize.greybox._nonlinear._structure._equations import Equations, Key
from realize.greybox._nonlinear._structure._index_reduction import ReducedDAE
from realize.greybox._nonlinear._structure._initialization import Initialization
from realize.greybox._nonlinear._structure._smoothness import (
    advanced_reason,
    generic_point,
    noise_faults,
)

_KINDS = ("retarded", "neutral", "advanced")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Analysis:
    """The structure of a model near one point. Print it for a summary.

    The rate of a variable with a second derivative counts as a variable, such as ``"x'"``.

    Attributes
    ----------
    strangeness_index, index : int
        How often the equations must be differentiated to show all constraints; and to give an ODE.
    differential, algebraic, redundant : int
        The numbers of equations of each kind, once the index is reduced.
    undetermined : int
        The number of variables that the equations leave open.
    states : tuple of str
        Variables whose initial values are free, and determine the others.
    initial : dict
        Consistent initial values. Like `states`, empty unless the model can be simulated or is
        merely advanced.
    kind : {"retarded", "neutral", "advanced"} or None
        Whether the constraints hold no delayed variable, some, or their derivatives too. None if
        no variable is delayed.
    admissible : bool or None
        Whether the history ends in consistent values. None if none was given.
    notes : tuple of str
        What stands in the way of a simulation, each with a remedy.
    """

    strangeness_index: int
    index: int
    differential: int
    algebraic: int
    redundant: int
    undetermined: int
    states: tuple[str, ...]
    initial: dict[str, float]
    kind: str | None
    admissible: bool | None
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        kinds = ("differential", "algebraic", *["redundant"] * bool(self.redundant))
        counts = ", ".join(f"{getattr(self, kind)} {kind}" for kind in kinds)
        lines = [
            f"Strangeness index {self.strangeness_index}, index {self.index}. Equations: {counts}."
        ]
        lines += [f"States: {', '.join(self.states)}."] * bool(self.states)
        lines += [f"With its delays it is {self.kind}."] * bool(self.kind)
        lines += ["The history is admissible."] * bool(self.admissible)
        return "\n".join([*lines, *self.notes])


def analyse(
    model: Any,
    u: Any = None,
    *,
    initial: Initial = "rest",
    history: Mapping[str, Any] | None = None,
    t: float = 0.0,
) -> Analysis:
    """Find the index, the states, consistent initial values, and the type of the delays.

    Parameters
    ----------
    model : Model
        Linear or not. It may have more or fewer equations than variables.
    u : float or array_like, shape (inputs,), optional
        Constant inputs. Zero by default.
    initial, history
        As for `simulate`.
    t : float
        The time of the start.

    Raises
    ------
    SingularError
        If the equations contradict each other.

    Notes
    -----
    The ranks are taken at a generic solution near the start, so the verdict is local. See Property
    2.1 of Gerdin, *Identification and Estimation for Models Described by Differential-Algebraic
    Equations*, 2006, and chapter 5 of Unger, *Well-Posedness and Realization Theory for Delay
    Differential-Algebraic Equations*, 2020.

    Examples
    --------
    >>> from realize.greybox import Model
    >>> analyse(Model(lambda x, dx: [dx.a == -x.a, x.b == x.a**2], variables="a b"))
    Strangeness index 0, index 1. Equations: 1 differential, 1 algebraic.
    States: a.
    """
    equations, t = Equations(model := as_model(model), square=False), number(t, "t")
    reduced, notes = None, []
    try:
        reduced = (
            ReducedDAE(equations) if len(equations.residuals) == len(model.variables) else None
        )
    except (SingularError, AnalysisError) as error:
        notes.append(str(error))
    initialization = None
    if reduced is None:
        ranks = characteristic_values(equations, t, _scattered(equations))
        if not notes:
            notes.append("To simulate or estimate it, give one equation for each variable.")
    else:
        initialization = Initialization(
            reduced, planned_experiment(model, [t, t + 1], u, "held"), initial, history
        )
        ranks = _ranks_near(initialization)
        notes += initialization.inadmissible + _remarks(reduced, ranks)
    if ranks.undetermined:
        notes.insert(0, f"The equations leave {ranks.undetermined} variable(s) undetermined.")
    is_delayed = any(key.kind == "x" and key.lag for key in equations.keys_in(*equations.residuals))
    return Analysis(
        strangeness_index=ranks.strangeness_index,
        index=ranks.index,
        differential=ranks.differential,
        algebraic=ranks.algebraic,
        redundant=ranks.redundant,
        undetermined=ranks.undetermined,
        states=tuple(reduced.names[k] for k in initialization.start.independent)
        if reduced and initialization
        else (),
        initial=initialization.values if initialization else {},
        kind=_KINDS[min(ranks.delayed_order + 1, 2)] if is_delayed else None,
        admissible=not initialization.inadmissible if initialization and history else None,
        notes=tuple(notes),
    )


def _remarks(reduced: ReducedDAE, ranks: CharacteristicValues) -> list[str]:
    remarks = [advanced_reason(reduced)]
    if ranks.delayed_order > 0 and not remarks[0]:
        remarks.append(
            "The delayed derivatives are ones that the equations give, so it can be simulated "
            "from a history that joins the solution smoothly."
        )
    if ranks.differential != reduced.order:
        remarks.append(
            f"The pattern of the equations gives {reduced.order} states, so this point is nearly "
            "singular and these ranks are in doubt. Try other initial values."
        )
    return list(filter(None, remarks))


def _scattered(equations: Equations) -> dict[Key, float]:
    """Unremarkable values of the signals, for a model that has no start."""
    keys = [Key("x", k) for k in range(len(equations.model.variables))]
    keys += [key for key in equations.keys_in(*equations.residuals) if key not in keys]
    guess, draws = equations.guess(keys), np.random.default_rng(0).uniform(0.5, 1, len(keys))
    return dict(zip(keys, np.where(guess, guess, draws).tolist(), strict=True))


def _ranks_near(initialization: Initialization) -> CharacteristicValues:
    reduced = initialization.reduced
    q, f = generic_point(initialization.start)
    known = dict(
        zip([*reduced.keys, *reduced.forcing_keys], [*q.tolist(), *f[1:].tolist()], strict=True)
    )
    for key in reduced.forcing_keys:
        if key.kind == "x" and key.place not in initialization.history.splines:
            known[key] = 0.0 if key.order else known[key._replace(lag=0)]
    return characteristic_values(reduced.equations, f[0], known)


def noise_verdict(model: Model, wanted: list[int]) -> dict[str, Any]:
    """The fields of `WellPosedness`, for the outputs and the variables `wanted`."""
    reduced, initialization = ReducedDAE(Equations(model)), None
    with suppress(SimulationError):
        initialization = Initialization(reduced, planned_experiment(model, [0, 1], 0.0, "held"), {})
    # An input may stand in a denominator.
    initialization = initialization or Initialization(
        reduced, planned_experiment(model, [0, 1], 1.0, "held"), {}
    )
    faults = noise_faults(initialization.start)
    asked = [faults.variables.get(model.variables[k]) for k in wanted]
    problems = (*faults.fatal, *faults.outputs.values(), *filter(None, asked))
    offsets, labels = reduced.offsets, np.array(reduced.equations.labels)
    barred = (offsets.sources + offsets.times[:, None]).max(axis=0) > 0
    return {
        "well_posed": not problems,
        "problems": problems,
        "index": _ranks_near(initialization).index,
        "order": reduced.order,
        "may_carry_noise": tuple(labels[~barred].tolist()),
        "may_not_carry_noise": tuple(labels[barred].tolist()),
        "noise_subspace": frozen(np.eye(len(labels))[:, ~barred]),
        "infinite_variance": tuple(faults.variables),
    }
