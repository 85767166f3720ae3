"""What keeps a reduced model from being simulated: too many derivatives of what drives it."""

from dataclasses import dataclass

import numpy as np

from realize._core.arrays import Array
from realize.errors import AnalysisError, SimulationError
from realize.greybox._model._arguments import Named
from realize.greybox._model._experiment import Experiment, derivative_remedy
from realize.greybox._model._noise import shaping_filter
from realize.greybox._nonlinear._structure._casadi import BatchedFunction, ca, column, finite_part
from realize.greybox._nonlinear._structure._index_reduction import ReducedDAE
from realize.greybox._nonlinear._structure._initialization import ConsistentPoint


def require_solvable_steps(reduced: ReducedDAE) -> None:
    """The method of steps keeps the past of each variable up to its top, and no higher."""
    if explanation := advance_of(reduced):
        raise SimulationError(explanation)


def advance_of(reduced: ReducedDAE) -> str:
    for key in reversed(reduced.echoes):
        if (excess := key.order - reduced.orders[key.place]) > 0:
            return (
                f"The model is advanced: its constraints need derivative {key.order} of the past "
                f"of {reduced.model.variables[key.place]!r}, which is {excess} more than the "
                "equations give. So each delay makes the solution rougher, until it jumps and "
                "ends. Pass the delayed signal through a lag, as an actuator does, or delay a "
                "smoother one, such as a position."
            )
    return ""


def require_smooth_inputs(reduced: ReducedDAE, experiment: Experiment) -> None:
    for place, name in enumerate(reduced.model.inputs):
        order = reduced.highest("u", place)
        if order > experiment.degree and np.ptp(experiment.u[:, 0, place]):
            raise AnalysisError(
                f"The constraints need derivative {order} of the input {name!r}. "
                + derivative_remedy(order)
            )


@dataclass(frozen=True)
class NoiseFaults:
    """Why the model has no solution at all, and why a variable or an output has no value."""

    fatal: list[str]
    variables: dict[str, str]
    outputs: dict[str, str]


def noise_faults(start: ConsistentPoint, f: Array, p: Array) -> NoiseFaults:
    """By Gerdin's Result 4.1 and Theorem 4.1, at a consistent point near the start."""
    reduced, model = start.reduced, start.reduced.model
    values = Named(model.values, "parameters")
    filters = [shaping_filter(each, values, name) for name, each in model.disturbances.items()]
    excess = [len(bottom) - len(top) for top, bottom in filters]
    rough = {
        k: key
        for k, key in enumerate(reduced.taps, 1)
        if key.kind == "w" and key.order >= excess[key.place]
    }
    faults = NoiseFaults([], {}, {})
    if not rough:
        return faults
    gains = [abs(filters[key.place][0][0]) or 1.0 for key in rough.values()]
    (slopes, other), is_solved = _white_slopes(start, f, p, list(rough), np.array(gains))
    count, shown = len(reduced.keys), reduced.shown
    is_rate = np.zeros(len(slopes), dtype=bool)
    is_rate[len(reduced.states) : count] = np.array(reduced.orders) > 0
    is_bent = is_rate[:, None] & (np.abs(slopes - other) > 1e-7 * np.abs(slopes))
    for k, key in reversed(list(enumerate(rough.values()))):
        name, own = list(model.disturbances)[key.place], excess[key.place]
        held = f"derivative {key.order} of " * bool(key.order) + f"the disturbance {name!r}"
        needed = reduced.highest("w", key.place) + 1
        cause = (
            f"{held}, which {f'has a pole excess of only {own}' if own else 'is white'}. Colour "
            f"{name!r} by a denominator with at least {needed} more pole(s) than zeros, or move it "
            "to another equation."
        )
        reached = (slopes[:, k] != 0) | (other[:, k] != 0)
        if key.order > own:
            faults.fatal.append(f"The constraints need {cause}")
        elif not is_solved or is_bent[:, k].any():
            faults.fatal.append(f"The states depend nonlinearly on {cause}")
        elif any(reached[reduced.keys.index(e)] for e in reduced.echoes if e in reduced.keys):
            faults.fatal.append(f"A delayed variable holds {cause}")
        for kind, names, flags, found in (
            ("variable", [reduced.names[j] for j in shown], reached[shown], faults.variables),
            ("output", model.outputs, reached[count:], faults.outputs),
        ):
            for signal in np.array(list(names))[flags].tolist():
                found.setdefault(
                    signal, f"The {kind} {signal!r} has infinite variance: it holds {cause}"
                )
    return faults


def _white_slopes(
    start: ConsistentPoint, f: Array, p: Array, places: list[int], gains: Array
) -> tuple[Array, bool]:
    """Of q and the outputs by the entries `places` of f, at two values of those."""
    reduced, count = start.reduced, len(start.reduced.states)
    q, f = generic_point(start, f, p)
    forcing = np.array([f, f])
    forcing[:, places] = np.outer([1.0, -0.7], gains * np.linspace(1, 2, len(gains)))
    points, found = start.solver.solve(np.array([q, q]), reduced.depths == 0, forcing, p)
    rows = column([reduced.g, reduced.equations.outputs])
    parts = [
        finite_part(ca.jacobian(rows, each)) for each in (reduced.q[count:], reduced.f[places])
    ]
    of_tops, of_noise = BatchedFunction([reduced.q, reduced.f, reduced.p], parts)(
        np.where(found[:, None], points, q), forcing, p
    )
    n = len(reduced.orders)
    try:
        inverse = np.linalg.inv(of_tops[:, :n])
    except np.linalg.LinAlgError:
        inverse = np.linalg.pinv(of_tops[:, :n])
    tops = _cleaned(-inverse, of_noise[:, :n], 0.0)
    outputs = _cleaned(of_tops[:, n:], tops, of_noise[:, n:])
    states = np.zeros((2, count, len(places)))
    return np.concatenate([states, tops, outputs], axis=1), bool(found.all())


def _cleaned(left: Array, right: Array, offset: Array | float) -> Array:
    """left @ right + offset, with exact zeros where the terms cancel."""
    result = left @ right + offset
    return result * (np.abs(result) > 1e-9 * (np.abs(left) @ np.abs(right) + np.abs(offset)))


def generic_point(start: ConsistentPoint, f: Array, p: Array) -> tuple[Array, Array]:
    """At rest, a factor of zero could hide a disturbance."""
    rng, values = np.random.default_rng(0), start.point[start.chart]
    sizes = np.array([[0.1], [1e-3], [1e-6], [0.0]])

    def shaken(vector: Array) -> Array:
        return vector + sizes * np.where(vector, vector, 1.0) * rng.uniform(0.5, 1, len(vector))

    forcing = shaken(f)
    q, found = start.solve(shaken(values), forcing, p)
    return q[found.argmax()], forcing[found.argmax()]
