"""A physical model as its user states it, and the matrices that it has if it is linear."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import partial
from types import MappingProxyType
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from realize._core.arrays import Array
from realize._core.checks import number
from realize._core.ports import Ports
from realize._core.text import plural
from realize.errors import InputError, RealizeError
from realize.greybox._model._affine import Affine, NotLinear, as_affine, source_location
from realize.greybox._model._arguments import (
    ARGUMENTS,
    Callback,
    Named,
    Names,
    Quantity,
    checked_names,
    named_equations,
    require_known,
    unknown_name,
)
from realize.greybox._model._from_matrices import MatricesLike, equations_from_matrices
from realize.models import DDAE

NoiseLike: TypeAlias = Quantity | Mapping[str, Quantity] | ArrayLike | None

# What a call such as numpy.arctan2(1, x) raises, which never asks the signal.
_FOREIGN_OPERATIONS = (TypeError, AttributeError, NotImplementedError)
_NEEDS_LINEAR = (
    "This needs a linear model with constant factors. greybox.linearize(result, u) gives one, from "
    "an estimate or a model; greybox.simulate, estimate and particle_filter take it as it is."
)


@dataclass(frozen=True)
class Free:
    """A parameter to be estimated.

    Parameters
    ----------
    value : float
        The first guess, which also says how large the parameter is.
    lower, upper : float, optional
        Bounds. A parameter that they keep from changing sign is searched on a logarithmic scale.
    unit : str, optional
        Shown beside the estimate.

    Examples
    --------
    >>> Free(2.0, lower=0, unit="kg").upper
    inf
    """

    value: float
    _: KW_ONLY
    lower: float = -math.inf
    upper: float = math.inf
    unit: str = ""

    def __post_init__(self) -> None:
        object.__setattr__(self, "value", number(self.value, "The first guess"))
        for name in ("lower", "upper"):
            bound = getattr(self, name)
            if not isinstance(bound, int | float | np.integer | np.floating):
                raise InputError(f"{name} is {bound!r}. Give a number, or leave it out.")
            object.__setattr__(self, name, float(bound))
        if not (self.lower <= self.value <= self.upper and self.lower < self.upper):
            raise InputError(
                f"The value {self.value:g} is not within bounds from {self.lower:g} to "
                f"{self.upper:g}. Widen them; to fix a parameter, give a plain number."
            )


@dataclass(frozen=True)
class Disturbance:
    """A random signal: white noise through the filter `numerator` / `denominator`.

    Each number may also be the name of a parameter, or a function of the parameters `p`.

    Parameters
    ----------
    intensity : float
        q in E[v(t) v(t′)] = q δ(t − t′), so that the integral of the white noise v over one second
        has variance q. In a discrete-time model, the variance of each sample of v.
    numerator, denominator : sequence of float
        Coefficients in s (or z), the highest power first. By default the disturbance is white.

    Examples
    --------
    Coloured noise whose bandwidth is the parameter "corner", and a random walk:

    >>> gust = Disturbance(0.1, denominator=[1, "corner"])
    >>> drift = Disturbance("wander", denominator=[1, 0])
    """

    intensity: Quantity = 1.0
    _: KW_ONLY
    numerator: Sequence[Quantity] | Callable[[Any], Any] = (1.0,)
    denominator: Sequence[Quantity] | Callable[[Any], Any] = (1.0,)


def checked_values(given: object, variables: tuple[str, ...], role: str) -> dict[str, float]:
    """A number for each of some variables, or of their derivatives, which end in an apostrophe."""
    if not isinstance(given := {} if given is None else given, Mapping):
        raise InputError(f"{role} must be a dict of variables, such as {{{variables[0]!r}: 1.0}}.")
    for name in given:
        if name not in variables and str(name).rstrip("'") not in variables:
            raise unknown_name(name, variables, "variables")
    return {name: number(value, f"{role}[{name!r}]") for name, value in given.items()}


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Model:
    """Physical equations with named variables, parameters, sensors and noise.

    Parameters
    ----------
    equations : function
        Returns one equation for each variable, as a list or as a dict that names them. Each is
        ``left == right``, or an expression that equals zero. The function takes, by name, any of
        `x` (variables), `dx` (their derivatives), `u` (inputs), `w` (disturbances) and `p`
        (parameters). ``u.delayed(p.tau).valve`` is an input `tau` seconds earlier; likewise for x.
        Nonlinear terms, `ddx` (second derivatives) and `t` (the time) need the extra `nonlinear`.
    variables, inputs : list of str, or one string of names
    outputs : list of str or dict, optional
        What is measured: names of variables, or a dict from an output's name to the name of a
        variable or to a function of `x`, `u`, `w` and `p`. All variables by default.
    parameters : dict, optional
        For each name a number, which is fixed, or a `Free` value, which is estimated.
    disturbances : dict or list of str, optional
        A `Disturbance` for each name. Bare names are white, with intensity 1.
    noise : optional
        Standard deviation of the sensors' noise at each sample: one for all outputs, or a dict by
        output. Each is a number, the name of a parameter or a function of `p`. For correlated
        sensors, a covariance matrix or a function of `p` that returns one. `estimate` finds the
        noise of the outputs that have none.
    averaged : list of str, optional
        Outputs that report their mean since the sample before, rather than their present value.
    dt : float, optional
        Makes the model discrete, with steps of `dt` seconds. The equations then take `x_next`, the
        variables one step later, in place of `dx`.
    guess : dict, optional
        Rough values of variables, which choose among the solutions of nonlinear constraints. The
        name ``"speed'"`` stands for a derivative. What is left out is guessed to be zero.

    Examples
    --------
    >>> def equations(x, dx, u, p):
    ...     return [dx.position == x.speed, p.mass * dx.speed == u.force - p.drag * x.speed]
    >>> Model(equations, variables="position speed", inputs="force", outputs="position",
    ...       parameters={"mass": Free(1.0, lower=0), "drag": 3.0})
    <Model: 2 variables, force → position, free: mass>
    """

    equations: Callable[..., Any]
    variables: tuple[str, ...]
    inputs: tuple[str, ...]
    outputs: Mapping[str, Any]
    parameters: Mapping[str, float | Free]
    disturbances: Mapping[str, Disturbance]
    noise: Any
    averaged: tuple[str, ...]
    dt: float | None
    guess: Mapping[str, float]

    def __init__(
        self,
        equations: Callable[..., Any],
        *,
        variables: Names,
        inputs: Names = (),
        outputs: Names | Mapping[str, Any] | None = None,
        parameters: Mapping[str, float | Free] | None = None,
        disturbances: Names | Mapping[str, Disturbance] = (),
        noise: NoiseLike = None,
        averaged: Names = (),
        dt: float | None = None,
        guess: Mapping[str, float] | None = None,
    ) -> None:
        variables = checked_names(variables, "variables")
        averaged = checked_names(averaged, "outputs")
        if not variables:
            raise InputError("The model has no variables. Name at least one.")
        sensors, sources = _checked_outputs(outputs, variables), checked_disturbances(disturbances)
        if dt is not None and ((dt := number(dt, "dt")) <= 0 or averaged):
            raise InputError("A discrete-time model needs a positive dt, and no averaged outputs.")
        if shared := set(variables) & set(sources):
            raise InputError(f"{min(shared)!r} is a variable and a disturbance. Rename one.")
        noisy = noise if isinstance(noise, Mapping) else ()
        require_known([*averaged, *noisy], sensors, "outputs")
        allowed = [name for name in ARGUMENTS if name not in (("dx", "ddx") if dt else ("x_next",))]
        readable = [name for name in allowed if name not in ("dx", "ddx", "x_next")]
        vars(self).update(
            equations=equations,
            variables=variables,
            inputs=checked_names(inputs, "inputs"),
            outputs=MappingProxyType(sensors),
            parameters=MappingProxyType(_checked_parameters(parameters)),
            disturbances=MappingProxyType(sources),
            noise=MappingProxyType(dict(noise)) if isinstance(noise, Mapping) else noise,
            averaged=averaged,
            dt=dt,
            guess=MappingProxyType(checked_values(guess, variables, "guess")),
            _equations=Callback(equations, "equations", allowed),
            _sensors={
                name: Callback(sensor, f"The output {name!r}", readable)
                for name, sensor in sensors.items()
                if not isinstance(sensor, str)
            },
        )

    @classmethod
    def from_matrices(cls, matrices: MatricesLike, **options: Any) -> "Model":
        """The model E x′ = A x + B u + G w, y = C x + D u + H w.

        Parameters
        ----------
        matrices : dict, DDAE, or a function of `p` that returns one
            The keys are those of `realize.DDAE`, with G and H for the disturbances.
        **options
            As for `Model`. Signals are called x1, u1, y1, w1 and so on unless you name them.

        Examples
        --------
        >>> Model.from_matrices(lambda p: {"A": -1 / p.lag, "B": 1.0}, parameters={"lag": Free(2)})
        <Model: 1 variable, u1 → y1, free: lag>
        """
        values = _values(_checked_parameters(options.get("parameters")))
        equations, names = equations_from_matrices(matrices, Named(values, "parameters"), options)
        return cls(equations, **{**options, **names})

    @property
    def values(self) -> dict[str, float]:
        """The value of every parameter, fixed or free."""
        return _values(self.parameters)

    def with_values(self, /, **values: float | Free) -> "Model":
        """A copy with other parameter values. Free parameters stay free, within their bounds."""
        parameters = dict(self.parameters)
        require_known(values, parameters, "parameters")
        for name, value in values.items():
            if isinstance(old := parameters[name], Free) and not isinstance(value, Free):
                value = dataclasses.replace(old, value=value)
            parameters[name] = value
        return self.replace(parameters=parameters)

    def replace(self, **changes: Any) -> "Model":
        """A copy with some arguments of `Model` changed. Outputs that remain keep their noise."""
        arguments = self._arguments()
        if "outputs" in changes:
            given = changes["outputs"]
            if given is not None and not isinstance(given, Mapping):
                given = {n: self.outputs.get(n, n) for n in checked_names(given, "outputs")}
            variables = changes.get("variables", self.variables)
            kept = changes["outputs"] = _checked_outputs(given, variables)
            arguments["averaged"] = [name for name in self.averaged if name in kept]
            if isinstance(self.noise, Mapping):
                arguments["noise"] = {n: std for n, std in self.noise.items() if n in kept}
        return Model(**{**arguments, **changes})

    def to_ddae(self) -> DDAE:
        """The response to the inputs as a `realize.DDAE`, without noise and constant terms.

        A discrete-time model becomes a difference equation with the one delay `dt`.
        """
        try:
            matrices = matrices_of(self)
        except RealizeError:
            raise
        except _FOREIGN_OPERATIONS as error:
            place = source_location(error)
            raise NotLinear(f"The model is not linear{place}. {_NEEDS_LINEAR}") from error
        return matrices.to_ddae()

    def _arguments(self) -> dict[str, Any]:
        items = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return {name: dict(v) if isinstance(v, Mapping) else v for name, v in items.items()}

    def __reduce__(self) -> tuple[Any, ...]:
        # Read-only mappings cannot be copied to other processes.
        return partial(Model, **self._arguments()), ()

    def _evaluate(
        self, arguments: Mapping[str, Any], *, square: bool = True
    ) -> tuple[dict[str, Any], dict[str, Any]]:
        """The equations and the outputs by name, from symbols of any kind under `ARGUMENTS`."""
        sensors, count = vars(self)["_sensors"], len(self.variables) if square else None
        return named_equations(vars(self)["_equations"](arguments), count), {
            name: sensors[name](arguments) if name in sensors else arguments["x"][sensor]
            for name, sensor in self.outputs.items()
        }

    def __repr__(self) -> str:
        free = [name for name, value in self.parameters.items() if isinstance(value, Free)]
        return (
            f"<Model: {plural(len(self.variables), 'variable')}, "
            f"{', '.join(self.inputs) or 'no input'} → {', '.join(self.outputs)}, "
            f"free: {', '.join(free) or 'none'}>"
        )


class HasPhysical(Protocol):
    """A result that carries a model, such as an `Estimate` or a `Match`."""

    @property
    def physical(self) -> Model: ...


GreyBox: TypeAlias = Model | HasPhysical | DDAE


def as_model(model: object) -> Model:
    """The `Model` that a `GreyBox` is, carries or converts to."""
    model = getattr(model, "physical", model)
    if isinstance(model, DDAE):
        return Model.from_matrices(model)
    if not isinstance(model, Model):
        raise InputError(
            f"A {type(model).__name__} is not a grey-box model. Pass a greybox.Model, the result "
            "of greybox.estimate, or a realize.DDAE."
        )
    return model


def _values(parameters: Mapping[str, float | Free]) -> dict[str, float]:
    return {n: each.value if isinstance(each, Free) else each for n, each in parameters.items()}


def _checked_parameters(given: object) -> dict[str, float | Free]:
    if not isinstance(given := {} if given is None else given, Mapping):
        raise InputError("parameters must be a dict, such as {'mass': Free(1.0), 'g': 9.81}.")
    checked_names(given, "parameters")
    return {
        name: value if isinstance(value, Free) else number(value, f"The parameter {name!r}")
        for name, value in given.items()
    }


def _checked_outputs(given: object, variables: Names) -> dict[str, Any]:
    variables = checked_names(variables, "variables")
    names = checked_names(variables if given is None else given, "outputs")
    if not names:
        raise InputError("The model has no outputs. Name at least one, or leave out outputs=.")
    outputs = {name: given[name] if isinstance(given, Mapping) else name for name in names}
    require_known([y for y in outputs.values() if isinstance(y, str)], variables, "variables")
    return outputs


def checked_disturbances(given: object) -> dict[str, Disturbance]:
    names = checked_names(given, "disturbances")
    sources = {name: given[name] if isinstance(given, Mapping) else Disturbance() for name in names}
    for name, source in sources.items():
        if not isinstance(source, Disturbance):
            raise InputError(
                f"The disturbance {name!r} is {source!r}. Give Disturbance(intensity)."
            )
    return sources


@dataclass(frozen=True)
class Matrices:
    """E x′ = Σ A[k] x(t − delays[k]) + Σ B[k] u(t − delays[k]) + G w, and y likewise from C, D, H.

    delays[0] is 0. B and D have one more column than there are inputs, for the constant terms.
    """

    model: Model
    p: Named
    equations: tuple[str, ...]
    delays: Array
    E: Array
    A: Array
    B: Array
    G: Array
    C: Array
    D: Array
    H: Array

    @property
    def has_delays(self) -> bool:
        return len(self.delays) > 1

    def to_ddae(self) -> DDAE:
        inputs, dt, delays = self.model.inputs, self.model.dt, self.delays
        E, A, B, C, D = self.E, self.A, self.B[..., :-1], self.C, self.D[..., :-1]
        if dt is not None:
            # The difference equation 0 = −E x(t) + A x(t − dt) + B u(t − dt).
            E, A, B = 0 * E, np.array([-E, A[0]]), np.vstack([0 * B, B])
            C, D, delays = np.vstack([C, 0 * C]), np.vstack([D, 0 * D]), np.array([0, dt])
        ports = Ports(input_names=inputs or None, output_names=tuple(self.model.outputs))
        driven = {"B": B, "D": D} if inputs else {}
        return DDAE(E=E, A=A, C=C, **driven, delays=delays, ports=ports)


def parameters_of(model: Model, values: Mapping[str, float] | None = None) -> Named:
    """The `p` of a user's function: the model's own values, overridden by those in `values`."""
    return Named({n: (values or {}).get(n, own) for n, own in model.values.items()}, "parameters")


def matrices_of(model: Model, values: Mapping[str, float] | None = None) -> Matrices:
    """The matrices at `parameters_of` the model and the `values`."""
    p = parameters_of(model, values)
    equations, outputs = _affine_equations(model, p)
    rows = {repr(n): e for n, e in equations.items()}
    rows |= {f"output {n!r}": e for n, e in outputs.items()}
    forms = [as_affine(expression).factors for expression in rows.values()]
    delays = sorted({0.0} | {delay for form in forms for _, _, delay in form})
    n, term = len(model.variables), {delay: k for k, delay in enumerate(delays)}
    widths = {"u": len(model.inputs) + 1, "w": len(model.disturbances), "t": 1}
    widths.update(x=n, dx=n, ddx=n)
    parts = {kind: np.zeros((len(delays), len(rows), width)) for kind, width in widths.items()}
    for row, form in enumerate(forms):
        for (kind, column, delay), factor in form.items():
            parts[kind][term[delay], row, column] = factor
    _require_constant_factors(parts, list(rows))
    x, u, w = parts["x"], parts["u"], parts["w"][0]
    E, A, B, G = parts["dx"][0, :n], 0.0 - x[:, :n], 0.0 - u[:, :n], 0.0 - w[:n]
    C, D, H = x[:, n:], u[:, n:], w[n:]
    return Matrices(model, p, tuple(equations), np.array(delays), E, A, B, G, C, D, H)


def undelayed_matrices(
    model: Model, task: str, values: Mapping[str, float] | None = None
) -> Matrices:
    """`matrices_of` for a `task` that cannot take delays."""
    if (matrices := matrices_of(model, values)).has_delays:
        raise InputError(
            f"{task} needs a model without delays. Estimate a model with delays by "
            "criterion='output_error' or 'frequency'; to filter, shift the recorded input "
            "instead, or replace the delay by lags."
        )
    return matrices


def is_linear(model: Model) -> bool:
    """Whether the model has matrices. Its other faults are left for the next step to explain."""
    try:
        matrices_of(model)
    except RealizeError as error:
        return not isinstance(error, NotLinear)
    except _FOREIGN_OPERATIONS:
        return False
    return True


def _require_constant_factors(parts: dict[str, Array], labels: list[str]) -> None:
    if (timed := parts["t"].any(axis=(0, 2))).any():
        raise NotLinear(f"{labels[timed.argmax()]} depends on the time t. {_NEEDS_LINEAR}")
    if (second := parts["ddx"].any(axis=(0, 2))).any():
        raise NotLinear(
            f"{labels[second.argmax()]} holds a second derivative. Give the first derivative a "
            "variable of its own. greybox.linearize(result, u) does so for an estimate or a model."
        )
    finite = np.all([np.isfinite(part).all(axis=(0, 2)) for part in parts.values()], axis=0)
    if not finite.all():
        raise InputError(
            f"{labels[finite.argmin()]} has a factor that is NaN or infinite. Check the values "
            "and bounds of its parameters."
        )


def _affine_equations(model: Model, p: Named) -> tuple[dict[str, Any], dict[str, Any]]:
    """The equations and the outputs, traced by calling them on `Affine` symbols."""

    def symbols(kind: str, delay: Any = 0.0) -> Named:
        if isinstance(delay, Affine):
            raise NotLinear("a delay depends on a signal")
        if (lag := number(delay, "A delay")) < 0:
            raise InputError(f"A delay is {lag:g}, but cannot be negative. Give it lower=0.")
        names = getattr(model, ARGUMENTS[kind])
        terms = {name: Affine({(kind, k, lag): 1.0}) for k, name in enumerate(names)}
        if kind in ("x", "u") and model.dt is None:
            return Named(terms, ARGUMENTS[kind], lambda more: symbols(kind, more + lag))
        return Named(terms, ARGUMENTS[kind])

    arguments: dict[str, Any] = {kind: symbols(kind) for kind in ("x", "dx", "ddx", "u", "w")}
    arguments.update(x_next=arguments["dx"], p=p, t=Affine({("t", 0, 0.0): 1.0}))
    try:
        return model._evaluate(arguments)
    except NotLinear as error:
        raise NotLinear(
            f"The model is not linear{source_location(error)}: {error}. {_NEEDS_LINEAR}"
        ) from None
    except (ZeroDivisionError, OverflowError) as error:
        raise InputError(
            f"The model cannot be evaluated{source_location(error)}: {error}. Check the values "
            "and bounds of its parameters."
        ) from None
