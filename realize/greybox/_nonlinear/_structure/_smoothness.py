"""Checks that the inputs, the disturbances and the past have the derivatives that a model reads."""

import numpy as np

from realize._core.arrays import Array
from realize._core.text import plural
from realize.errors import AnalysisError
from realize.greybox._model._experiment import Experiment, derivative_remedy
from realize.greybox._model._model import parameters_of
from realize.greybox._model._noise import shaping_filters
from realize.greybox._nonlinear._structure._casadi import ca, column, finite_part
from realize.greybox._nonlinear._structure._index_reduction import ReducedDAE
from realize.greybox._nonlinear._structure._initialization import Initialization
from realize.greybox._nonlinear._structure._ranks import clean_product


def advanced_reason(reduced: ReducedDAE) -> str:
    """Why the model needs more derivatives of its past than the method of steps keeps, or ""."""
    for key in reversed(reduced.delayed_keys):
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
    """Refuse an input that varies, if its interpolant lacks a derivative that the model reads."""
    for place, name in enumerate(reduced.model.inputs):
        order = reduced.highest_order("u", place)
        if order > experiment.degree and np.ptp(experiment.u[:, 0, place]):
            raise AnalysisError(
                f"The constraints need derivative {order} of the input {name!r}. "
                + derivative_remedy(order)
            )


def noise_faults(start: Initialization) -> tuple[list[str], dict[str, str]]:
    """Why the model has no solution or an output no value, and why some variables have none.

    This is Gerdin's Result 4.1 and Theorem 4.1, at a generic point near the `start`.
    """
    reduced, model = start.reduced, start.reduced.model
    filters = shaping_filters(model, parameters_of(model))
    excess = [len(denominator) - len(numerator) for numerator, denominator in filters]
    white = {
        k: key
        for k, key in enumerate(reduced.forcing_keys, 1)
        if key.kind == "w" and key.order >= excess[key.place]
    }
    if not white:
        return [], {}
    fatal, variables, outputs = [], dict[str, str](), dict[str, str]()
    gains = [abs(filters[key.place][0][0]) or 1.0 for key in white.values()]
    (slopes, other), is_solved = _noise_slopes(start, list(white), np.array(gains))
    count, reported = len(reduced.keys), reduced.reported
    is_rate = np.zeros(len(slopes), dtype=bool)
    is_rate[len(reduced.states) : count] = np.array(reduced.orders) > 0
    is_nonlinear = is_rate[:, None] & (np.abs(slopes - other) > 1e-7 * np.abs(slopes))
    for k, key in reversed(list(enumerate(white.values()))):
        name, own = list(model.disturbances)[key.place], excess[key.place]
        held = f"derivative {key.order} of the disturbance" if key.order else "the disturbance"
        needed = reduced.highest_order("w", key.place) + 1
        cause = (
            f"{held} {name!r}, which {f'has a pole excess of only {own}' if own else 'is white'}. "
            f"Colour {name!r} by a denominator with at least {plural(needed, 'more pole')} than "
            "zeros, or move it to another equation."
        )
        reached = (slopes[:, k] != 0) | (other[:, k] != 0)
        if key.order > own:
            fatal.append(f"The constraints need {cause}")
        elif not is_solved or is_nonlinear[:, k].any():
            fatal.append(f"The states depend nonlinearly on {cause}")
        elif any(reached[reduced.keys.index(e)] for e in reduced.delayed_keys if e in reduced.keys):
            fatal.append(f"A delayed variable holds {cause}")
        for kind, names, flags, found in (
            ("variable", [reduced.names[j] for j in reported], reached[reported], variables),
            ("output", model.outputs, reached[count:], outputs),
        ):
            for signal in np.array(list(names))[flags].tolist():
                text = f"The {kind} {signal!r} has infinite variance: it holds {cause}"
                found.setdefault(signal, text)
    return [*fatal, *outputs.values()], variables


def _noise_slopes(start: Initialization, places: list[int], gains: Array) -> tuple[Array, bool]:
    """The slopes of q and the outputs by the entries `places` of f, at two values of those.

    Also whether the equations could be solved at both.
    """
    reduced, p, count = start.reduced, start.p, len(start.reduced.states)
    q, f = generic_point(start)
    forcing = np.array([f, f])
    forcing[:, places] = np.outer([1.0, -0.7], gains * np.linspace(1, 2, len(gains)))
    points, found = start.solver.solve(np.array([q, q]), reduced.depths == 0, forcing, p)
    rows = column([reduced.g, reduced.equations.outputs])
    points, n = np.where(found[:, None], points, q), len(reduced.orders)
    by_highest, by_noise = (
        reduced.evaluate(finite_part(ca.jacobian(rows, symbols)), points, forcing, p)
        for symbols in (reduced.q[count:], reduced.f[places])
    )
    try:
        inverse = np.linalg.inv(by_highest[:, :n])
    except np.linalg.LinAlgError:
        inverse = np.linalg.pinv(by_highest[:, :n])
    highest = clean_product(-inverse, by_noise[:, :n])
    outputs = clean_product(by_highest[:, n:], highest, by_noise[:, n:])
    states = np.zeros((2, count, len(places)))
    return np.concatenate([states, highest, outputs], axis=1), bool(found.all())


def generic_point(start: Initialization) -> tuple[Array, Array]:
    """A consistent q and f beside the start, where no factor of zero hides a disturbance."""
    rng, values = np.random.default_rng(0), start.point[start.independent]
    sizes = np.array([[0.1], [1e-3], [1e-6], [0.0]])

    def perturbed(vector: Array) -> Array:
        return vector + sizes * np.where(vector, vector, 1.0) * rng.uniform(0.5, 1, len(vector))

    forcing = perturbed(start.f)
    q, found = start.solve(perturbed(values), forcing, start.p)
    return q[found.argmax()], forcing[found.argmax()]
