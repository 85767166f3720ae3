"""The structure of a model: its index, its states, the type of its delays, and its noise."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from realize._core.arrays import frozen
from realize._core.checks import number
from realize._core.notes import Note
from realize._core.text import plural
from realize.errors import AnalysisError, SimulationError, SingularError
from realize.greybox._model._experiment import Initial, InputsLike, planned_experiment
from realize.greybox._model._model import GreyBox, Model, as_model
from realize.greybox._nonlinear._structure._derivative_array import (
    CharacteristicValues,
    characteristic_values,
)
from realize.greybox._nonlinear._structure._equations import Equations, Key
from realize.greybox._nonlinear._structure._index_reduction import ReducedDAE
from realize.greybox._nonlinear._structure._initialization import HistoryLike, Initialization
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
        What stands in the way of a simulation, each with a remedy and a `code`.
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
    notes: tuple[Note, ...]

    def __repr__(self) -> str:
        counts = f"{self.differential} differential, {self.algebraic} algebraic"
        counts += f", {self.redundant} redundant" if self.redundant else ""
        lines = [
            f"Strangeness index {self.strangeness_index}, index {self.index}. Equations: {counts}.",
            f"States: {', '.join(self.states)}." if self.states else "",
            f"With its delays it is {self.kind}." if self.kind else "",
            "The history is admissible." if self.admissible else "",
        ]
        return "\n".join(filter(None, [*lines, *self.notes]))


def analyse(
    model: GreyBox,
    u: InputsLike = None,
    *,
    initial: Initial = "rest",
    history: HistoryLike | None = None,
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
    reduced, initialization, notes = None, None, []
    if len(equations.residuals) != len(model.variables):
        text = "To simulate or estimate it, give one equation for each variable."
        notes.append(Note("not_square", text))
    else:
        try:
            reduced = ReducedDAE(equations)
        except (SingularError, AnalysisError) as error:
            notes.append(Note("index_not_reduced", str(error)))
    if reduced is None:
        ranks, states = characteristic_values(equations, t, _generic_signals(equations)), []
    else:
        experiment = planned_experiment(model, [t, t + 1], u, "held")
        initialization = Initialization(reduced, experiment, initial, history)
        ranks = _ranks_near(initialization)
        states = [reduced.names[k] for k in initialization.start.independent]
        notes += [Note("inadmissible_history", text) for text in initialization.inadmissible]
        notes += _structure_notes(reduced, ranks)
    if ranks.undetermined:
        text = f"The equations leave {plural(ranks.undetermined, 'variable')} undetermined."
        notes.insert(0, Note("undetermined_variables", text))
    is_delayed = any(key.kind == "x" and key.lag for key in equations.keys_in(*equations.residuals))
    return Analysis(
        strangeness_index=ranks.strangeness_index,
        index=ranks.index,
        differential=ranks.differential,
        algebraic=ranks.algebraic,
        redundant=ranks.redundant,
        undetermined=ranks.undetermined,
        states=tuple(states),
        initial=initialization.values if initialization else {},
        kind=_KINDS[min(ranks.delayed_order + 1, 2)] if is_delayed else None,
        admissible=not initialization.inadmissible if initialization and history else None,
        notes=tuple(notes),
    )


def _structure_notes(reduced: ReducedDAE, ranks: CharacteristicValues) -> Iterator[Note]:
    """Notes on advanced terms, and on ranks that disagree with the signature method."""
    if reason := advanced_reason(reduced):
        yield Note("advanced", reason)
    elif ranks.delayed_order > 0:
        yield Note(
            "needs_smooth_history",
            "The constraints need delayed derivatives, but only ones that the equations give. So "
            "the model can be simulated from a history that joins the solution smoothly.",
        )
    if ranks.differential != reduced.order:
        yield Note(
            "nearly_singular",
            f"The pattern of the equations gives {plural(reduced.order, 'state')}, so this point "
            "is nearly singular and these ranks may be wrong. Try other initial values.",
        )


def _ranks_near(initialization: Initialization) -> CharacteristicValues:
    """The characteristic values at a generic point near the consistent start."""
    reduced = initialization.reduced
    q, f = generic_point(initialization.start)
    known = dict(zip(reduced.keys + reduced.forcing_keys, [*q, *f[1:]], strict=True))
    for key in reduced.forcing_keys:
        if key.kind == "x" and key.place not in initialization.history.splines:
            known[key] = 0.0 if key.order else known[key._replace(lag=0)]
    return characteristic_values(reduced.equations, f[0], known)


def _generic_signals(equations: Equations) -> dict[Key, float]:
    """The guesses, or else seeded values, of the signals of a model that has no start."""
    keys = [Key("x", k) for k in range(len(equations.model.variables))]
    keys += [key for key in equations.keys_in(*equations.residuals) if key not in keys]
    guess, draws = equations.guess(keys), np.random.default_rng(0).uniform(0.5, 1, len(keys))
    return dict(zip(keys, np.where(guess, guess, draws).tolist(), strict=True))


def noise_verdict(model: Model, wanted: list[int]) -> dict[str, Any]:
    """The fields of `WellPosedness`, for the outputs and the variables `wanted`."""
    reduced = ReducedDAE(Equations(model))
    try:
        initialization = Initialization(reduced, planned_experiment(model, [0, 1], 0.0, "held"), {})
    except SimulationError:
        # An input may stand in a denominator.
        initialization = Initialization(reduced, planned_experiment(model, [0, 1], 1.0, "held"), {})
    faults = noise_faults(initialization.start)
    asked = [faults.variables.get(model.variables[k]) for k in wanted]
    problems = (*faults.fatal, *faults.outputs.values(), *filter(None, asked))
    offsets, labels = reduced.offsets, np.array(reduced.equations.labels)
    is_differentiated = (offsets.sources + offsets.times[:, None]).max(axis=0) > 0
    return {
        "well_posed": not problems,
        "problems": problems,
        "index": _ranks_near(initialization).index,
        "order": reduced.order,
        "may_carry_noise": tuple(labels[~is_differentiated].tolist()),
        "may_not_carry_noise": tuple(labels[is_differentiated].tolist()),
        "noise_subspace": frozen(np.eye(len(labels))[:, ~is_differentiated]),
        "infinite_variance": tuple(faults.variables),
    }
