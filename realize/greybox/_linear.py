"""The matrices of a linear model, derived from its equations."""

import traceback
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from realize._core.arrays import Array
from realize._core.checks import number
from realize._core.ports import Ports
from realize.errors import InputError, RealizeError
from realize.greybox._calling import ARGUMENTS, Named
from realize.greybox._terms import Linear, NotLinear, as_linear
from realize.models import DDAE

if TYPE_CHECKING:
    from realize.greybox._model import Model

_INSTEAD = (
    "This needs a linear model with constant factors. greybox.linearize gives one; simulate, "
    "estimate and particle_filter take the model as it is."
)


@dataclass(frozen=True)
class Matrices:
    """E x′ = Σ A[k] x(t − delays[k]) + Σ B[k] u(t − delays[k]) + G w, and y likewise from C, D, H.

    delays[0] is 0. B and D have one more column than there are inputs, for the constant terms.
    """

    model: "Model"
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

    def to_ddae(self) -> DDAE:
        inputs, dt = self.model.inputs, self.model.dt
        E, A, B, C, D = self.E, self.A, self.B[..., :-1], self.C, self.D[..., :-1]
        if dt is not None:
            # The difference equation 0 = −E x(t) + A x(t − dt) + B u(t − dt).
            E, A, B = 0 * E, np.array([-E, A[0]]), np.vstack([0 * B, B])
            C, D = np.vstack([C, 0 * C]), np.vstack([D, 0 * D])
        return DDAE(
            E=E,
            A=A,
            B=B if inputs else None,
            C=C,
            D=D if inputs else None,
            delays=self.delays if dt is None else [0, dt],
            ports=Ports(input_names=inputs or None, output_names=tuple(self.model.outputs)),
        )

    def require_no_delays(self, task: str) -> None:
        if len(self.delays) > 1:
            raise InputError(
                f"{task} needs a model without delays. Estimate a model with delays by "
                "criterion='output_error' or 'frequency'; to filter, shift the recorded input "
                "instead, or replace the delay by lags."
            )


def derive(model: "Model", values: Mapping[str, float] | None = None) -> Matrices:
    """The matrices at the model's own parameter values, overridden by `values`."""
    p = Named({**model.values, **(values or {})}, "parameters")
    equations, outputs = _evaluated(model, p)
    rows = {
        **{("", name): e for name, e in equations.items()},
        **{("output ", name): e for name, e in outputs.items()},
    }
    forms = [as_linear(expression).factors for expression in rows.values()]
    delays = sorted({0.0} | {delay for form in forms for _, _, delay in form})
    n, term = len(model.variables), {delay: k for k, delay in enumerate(delays)}
    widths = {"u": len(model.inputs) + 1, "w": len(model.disturbances), "t": 1}
    widths.update(x=n, dx=n, ddx=n)
    parts = {kind: np.zeros((len(delays), len(rows), width)) for kind, width in widths.items()}
    for row, form in enumerate(forms):
        for (kind, column, delay), factor in form.items():
            parts[kind][term[delay], row, column] = factor
    labels = [f"{prefix}{name!r}" for prefix, name in rows]
    _require_constant_factors(parts, labels)
    return Matrices(
        model=model,
        p=p,
        equations=tuple(equations),
        delays=np.array(delays),
        E=parts["dx"][0, :n],
        A=0.0 - parts["x"][:, :n],
        B=0.0 - parts["u"][:, :n],
        G=0.0 - parts["w"][0, :n],
        C=parts["x"][:, n:],
        D=parts["u"][:, n:],
        H=parts["w"][0, n:],
    )


def is_linear(model: "Model") -> bool:
    """Whether the model has matrices. Its other faults are left for the next step to explain."""
    try:
        derive(model)
    except RealizeError as error:
        return not isinstance(error, NotLinear)
    except (TypeError, AttributeError, NotImplementedError):
        # Such as from numpy.arctan2(1, x), which never asks the signal.
        return False
    return True


def _require_constant_factors(parts: dict[str, Array], labels: list[str]) -> None:
    if (timed := parts["t"].any(axis=(0, 2))).any():
        raise NotLinear(f"{labels[timed.argmax()]} depends on the time t. {_INSTEAD}")
    if (second := parts["ddx"].any(axis=(0, 2))).any():
        raise NotLinear(
            f"{labels[second.argmax()]} holds a second derivative. Give the first derivative a "
            "variable of its own."
        )
    finite = np.all([np.isfinite(part).all(axis=(0, 2)) for part in parts.values()], axis=0)
    if not finite.all():
        raise InputError(
            f"{labels[finite.argmin()]} has a factor that is NaN or infinite. Check the values "
            "and bounds of its parameters."
        )


def _evaluated(model: "Model", p: Named) -> tuple[dict[str, Any], dict[str, Any]]:
    def symbols(kind: str, delay: Any = 0.0) -> Named:
        if isinstance(delay, Linear):
            raise NotLinear("a delay depends on a signal")
        if (lag := number(delay, "A delay")) < 0:
            raise InputError(f"A delay is {lag:g}, but cannot be negative. Give it lower=0.")
        names = getattr(model, ARGUMENTS[kind])
        can_wait = kind in ("x", "u") and model.dt is None
        return Named(
            {name: Linear({(kind, k, lag): 1.0}) for k, name in enumerate(names)},
            ARGUMENTS[kind],
            (lambda more: symbols(kind, more + lag)) if can_wait else None,
        )

    arguments: dict[str, Any] = {kind: symbols(kind) for kind in ("x", "dx", "ddx", "u", "w")}
    arguments.update(x_next=arguments["dx"], p=p, t=Linear({("t", 0, 0.0): 1.0}))
    try:
        return model._evaluate(arguments)
    except NotLinear as error:
        raise NotLinear(f"The model is not linear{place_of(error)}: {error}. {_INSTEAD}") from None
    except (ZeroDivisionError, OverflowError) as error:
        raise InputError(
            f"The model cannot be evaluated{place_of(error)}: {error}. Check the values and bounds "
            "of its parameters."
        ) from None


def place_of(error: Exception) -> str:
    """The user's line at which `error` arose."""
    frames = [
        (frame, line)
        for frame, line in traceback.walk_tb(error.__traceback__)
        if not frame.f_globals.get("__name__", "").startswith(("realize.", "numpy."))
    ]
    if not frames:
        return ""
    last = traceback.StackSummary.extract(iter(frames[-1:]))[0]
    return f" at line {last.lineno} of {last.name}" + (f", `{last.line}`" if last.line else "")
