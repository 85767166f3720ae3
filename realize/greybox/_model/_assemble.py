"""One model from components, and the hybrid test of two."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

from realize._core.text import plural
from realize.errors import InputError
from realize.greybox._model._arguments import (
    Callback,
    Named,
    Names,
    checked_names,
    named_equations,
    value_of,
)
from realize.greybox._model._model import (
    Disturbance,
    Free,
    GreyBox,
    Model,
    as_model,
    checked_disturbances,
)

_SIGNALS = ("x", "dx", "ddx", "u", "w", "p", "t")


def assemble(
    components: Mapping[str, GreyBox], connections: Callable[..., Any], **options: Any
) -> Model:
    """Join models. Each keeps its names behind its own, as in ``"motor.speed"``.

    Parameters
    ----------
    components : dict
        A `Model` for each name. Its inputs and outputs become variables too. It may have fewer
        equations than variables, as a resistor has one for its voltage and its current.
    connections : function
        Returns the equations that are left, as for `Model`. It reaches a component's signal as
        ``x.motor.speed``.
    **options
        As for `Model`: the `inputs`, `outputs` and `noise` of the whole, and any further
        `variables`, `parameters`, `disturbances` or `guess`.

    Examples
    --------
    >>> lag = Model(lambda x, dx, u: dx.out == u.feed - x.out, variables="out", inputs="feed")
    >>> assemble({"a": lag, "b": lag}, lambda x, u: [x.a.feed == u.r, x.b.feed == x.a.out],
    ...          inputs="r", outputs="b.out")
    <Model: 4 variables, r → b.out, free: none>
    """
    if not isinstance(components, Mapping) or not components:
        raise InputError("components must be a dict of models, such as {'motor': motor}.")
    parts = {name: as_model(components[name]) for name in checked_names(components, "components")}
    if any(part.dt is not None or part.averaged for part in parts.values()):
        raise InputError("A component is discrete, or has averaged outputs. Write it as one model.")
    joints = Callback(connections, "connections", _SIGNALS)

    def equations(x: Named, dx: Named, ddx: Named, u: Named, w: Named, p: Named, t: Any) -> Any:
        signals = dict(zip(_SIGNALS, (x, dx, ddx, u, w, p, t), strict=True))
        found: dict[str, Any] = {}
        for name, part in parts.items():
            found |= _equations_of(name, part, signals)
        linked = named_equations(joints(signals), None)
        return found | {f"connection: {label}": each for label, each in linked.items()}

    def merged(kind: str, of: Callable[[str, Model], Mapping[str, Any]]) -> dict[str, Any]:
        own = {f"{n}.{key}": v for n, part in parts.items() for key, v in of(n, part).items()}
        extra = options.get(kind) or {}
        return own | (dict(extra) if isinstance(extra, Mapping) else checked_disturbances(extra))

    variables = [f"{name}.{each}" for name, part in parts.items() for each in _unknowns(part)]
    settings = {
        "variables": [*variables, *checked_names(options.get("variables", ()), "variables")],
        "parameters": merged("parameters", lambda _, part: part.parameters),
        "disturbances": merged("disturbances", _disturbances),
        "guess": merged("guess", lambda _, part: part.guess),
    }
    return Model(equations, **{**options, **settings})


def couple(numerical: GreyBox, experiment: GreyBox, delay: float | Free, **options: Any) -> Model:
    """A hybrid test: a simulated part drives a part on a test rig, whose answer comes late.

    This is the shifted system (5.21) of Unger, *Well-Posedness and Realization Theory for Delay
    Differential-Algebraic Equations*, 2020: the experiment's clock runs `delay` behind.

    Parameters
    ----------
    numerical, experiment : Model
        The outputs of each feed the first inputs of the other, in order. Any further inputs are
        those of the whole. Names become ``"numerical.name"`` and ``"experiment.name"``.
    delay : float or Free
        In seconds: the parameter "delay". With 0, the parts are joined rigidly.
    **options
        As for `assemble`. The outputs are those of both parts by default.

    Examples
    --------
    >>> lag = Model(lambda x, dx, u: dx.y == -u.v - x.y, variables="y", inputs="v")
    >>> couple(lag, lag, 0.1)
    <Model: 4 variables, no input → numerical.y, experiment.y, free: none>
    """
    parts = {"numerical": as_model(numerical), "experiment": as_model(experiment)}
    links, open_inputs = [], []
    for (name, part), (other, source) in zip(parts.items(), reversed(parts.items()), strict=True):
        if len(source.outputs) > len(part.inputs):
            raise InputError(
                f"The {other} part has {plural(len(source.outputs), 'output')}, but the {name} "
                f"part only {plural(len(part.inputs), 'input')}. List under outputs= only the "
                "signals that it sends."
            )
        pairs = zip(part.inputs, source.outputs, strict=False)
        links += [(f"{name}.{a}", f"{other}.{b}", name == "numerical") for a, b in pairs]
        open_inputs += [f"{name}.{each}" for each in part.inputs[len(source.outputs) :]]

    def connections(x: Named, u: Named, p: Named) -> dict[str, Any]:
        fed = {a: x[a] == (x.delayed(p.delay) if is_late else x)[b] for a, b, is_late in links}
        return fed | {name: x[name] == u[name] for name in open_inputs}

    outputs: Names = [source for _, source, _ in reversed(links)]
    parameters = {"delay": delay, **(options.get("parameters") or {})}
    settings = {"outputs": outputs, **options, "inputs": open_inputs, "parameters": parameters}
    return assemble(parts, connections, **settings)


def _unknowns(part: Model) -> list[str]:
    """A component's variables and inputs, and its outputs that are not plain variables."""
    sensors = [name for name, sensor in part.outputs.items() if sensor != name]
    return [*part.variables, *part.inputs, *sensors]


def _equations_of(name: str, part: Model, signals: Mapping[str, Any]) -> dict[str, Any]:
    """A component's equations, and one for each output that is not a plain variable."""
    x = _view(signals["x"], name, _unknowns(part), "variables")
    arguments = {
        **{k: _view(signals[k], name, part.variables, "variables") for k in ("x", "dx", "ddx")},
        "u": _view(signals["x"], name, part.inputs, "inputs"),
        "w": _view(signals["w"], name, part.disturbances, "disturbances"),
        "p": _view(signals["p"], name, part.parameters, "parameters"),
        "t": signals["t"],
    }
    equations, outputs = part._evaluate(arguments, square=False)
    sensors = {f"output {n}": x[n] == y for n, y in outputs.items() if part.outputs[n] != n}
    return {f"{name}: {label}": each for label, each in (equations | sensors).items()}


def _view(whole: Named, name: str, own: Iterable[str], kind: str) -> Named:
    """One component's share of some signals, under its own names."""
    values = {each: whole[f"{name}.{each}"] for each in own}
    return Named(values, kind, lambda delay: _view(whole.delayed(delay), name, own, kind))


def _disturbances(name: str, part: Model) -> dict[str, Disturbance]:
    """A component's disturbances, as functions of the parameters of the whole."""

    def inside(quantity: Any) -> Callable[[Named], Any]:
        def value(p: Named) -> Any:
            own = _view(p, name, part.parameters, "parameters")
            found = value_of(quantity, own)
            return [value_of(c, own) for c in found] if isinstance(found, list | tuple) else found

        return value

    return {
        label: Disturbance(
            inside(each.intensity),
            numerator=inside(each.numerator),
            denominator=inside(each.denominator),
        )
        for label, each in part.disturbances.items()
    }
