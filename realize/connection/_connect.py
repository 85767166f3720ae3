"""Series, parallel and feedback: each checks its operands and lays out a `Wiring`."""

import warnings
from collections.abc import Sequence

import numpy as np

from realize._core.text import plural
from realize.connection._operands import Operand, as_operand, is_number
from realize.connection._wiring import Wiring
from realize.errors import InputError, RealizeWarning, SingularError
from realize.models import DDAE

# Points in the right half-plane for every plausible unit of time.
_PROBES = np.logspace(-9, 15, 9) * np.exp(1.1j)


def series(*systems: Operand, merge_delays: bool = True) -> DDAE:
    """Connect systems in a chain: the output of each drives the next.

    Parameters
    ----------
    *systems
        In the order in which the signal passes them. Each is a model, the result of
        `realize.fit`, a continuous python-control system, a matrix, or a number, which scales
        every channel.
    merge_delays : bool
        Equal delays become one. With False each keeps a place of its own, in the order of the
        systems, so that `stable_delays` can vary the plant's delay apart from a predictor's.

    Returns
    -------
    DDAE
        Its variables are those of the systems in order, then any signals between them that are
        kept as algebraic variables. Its delays are those of the systems, sorted.

    Warns
    -----
    RealizeWarning
        If the systems are networks, whose cascade is not the product of their parameters.

    Examples
    --------
    >>> dead_time = DDAE(D=[None, 1.0], delays=[0, 2.0])
    >>> lag = DDAE(A=-1.0, B=1.0, C=1.0)
    >>> series(3.0, dead_time, lag)
    <DDAE: 1×1, order 1, 1 delay>
    """
    models = _chained_operands(systems)
    if kind := _repeated_kind(models):
        _warn(
            f"series multiplies the {kind} matrices, which is not the cascade of the networks. For "
            "the cascade of two-ports, take to_network from realize.export, and write "
            "to_network(a, hz=hz) ** to_network(b, hz=hz)."
        )
    widths = [model.outputs for model in models[:-1]]
    wiring = Wiring(models, sum(widths), models[0], models[-1], merge_delays)
    between = np.split(wiring.links, np.cumsum(widths, dtype=int))[:-1]
    signals = [wiring.inputs, *between, wiring.outputs]
    for number in range(len(models)):
        wiring.place(number, signals[number], signals[number + 1])
    return wiring.model()


def parallel(*systems: Operand, merge_delays: bool = True) -> DDAE:
    """Drive systems with the same input and add their outputs.

    Parameters
    ----------
    *systems
        Operands as for `series`, all of one shape. A number is a system with one input and one
        output.
    merge_delays : bool
        As for `series`.

    Returns
    -------
    DDAE
        Its variables are those of the systems in order.

    Examples
    --------
    >>> echo = parallel(1.0, DDAE(D=[None, 0.5], delays=[0, 1.0]))
    >>> float(echo(0)[0, 0, 0].real)
    1.5
    """
    _require_operands(systems)
    models = [as_operand(system) for system in systems]
    first = models[0]
    for number, model in enumerate(models):
        if (model.outputs, model.inputs) != (first.outputs, first.inputs):
            raise InputError(
                f"System {number + 1} is {model.outputs}×{model.inputs}, but system 1 is "
                f"{first.outputs}×{first.inputs}. Parallel systems need one shape; write a gain "
                "as a matrix of that shape."
            )
    if (kind := _repeated_kind(models)) in ("S", "Z"):
        _warn(
            f"parallel adds the {kind} matrices, which does not put the networks in parallel. For "
            "that, add models of their Y parameters."
        )
    wiring = Wiring(models, 0, first, first, merge_delays)
    for number in range(len(models)):
        wiring.place(number, wiring.inputs, wiring.outputs)
    return wiring.model()


def feedback(
    forward: Operand, backward: Operand = 1.0, *, sign: int = -1, merge_delays: bool = True
) -> DDAE:
    """Close a loop: y = forward(u + sign · backward(y)).

    Parameters
    ----------
    forward, backward
        Operands as for `series`. The default is unit feedback.
    sign : {-1, 1}
        Negative feedback by default.
    merge_delays : bool
        As for `series`.

    Returns
    -------
    DDAE
        From u to y. Its variables are those of `forward`, those of `backward`, then any signals
        in the loop that are kept as algebraic variables.

    Raises
    ------
    SingularError
        If the loop does not determine its signals, as with a gain of 1 fed back positively.

    Examples
    --------
    A PI controller around a lag with dead time has no steady-state error:

    >>> import control
    >>> plant = DDAE(A=-1.0, B=[None, 1.0], C=1.0, delays=[0, 0.5])
    >>> loop = feedback(series(control.tf([0.8, 0.6], [1, 0]), plant))
    >>> loop
    <DDAE: 1×1, order 2, 1 delay>
    >>> round(float(loop(0)[0, 0, 0].real), 12)
    1.0
    """
    if not is_number(sign) or sign not in (-1, 1):
        raise InputError(f"sign is {sign!r}. Use -1 or 1, and put any gain into `backward`.")
    ahead, back = _chained_operands([forward, backward])
    if back.outputs != ahead.inputs:
        raise InputError(
            f"The forward system is {ahead.outputs}×{ahead.inputs}, so the backward one must be "
            f"{ahead.inputs}×{ahead.outputs}, not {back.outputs}×{back.inputs}. "
            "Pass a matrix or a system of that shape."
        )
    wiring = Wiring([ahead, back], ahead.inputs + ahead.outputs, ahead, ahead, merge_delays)
    measured, drive = np.split(wiring.links, [ahead.outputs])
    wiring.place(0, drive, measured)
    wiring.place(1, measured, drive, sign)
    wiring.copy(wiring.inputs, drive)
    wiring.copy(measured, wiring.outputs)
    closed = wiring.model()
    if closed.size > ahead.size + back.size and _has_unit_loop_gain(ahead, back, sign):
        raise SingularError(
            "The loop does not determine its signals: its gain is 1 at every frequency. "
            "Change the gain or the sign, or add a lag or a delay to the loop."
        )
    return closed


def _repeated_kind(models: Sequence[DDAE]) -> str | None:
    """The kind of network parameters that two of the models hold, if any."""
    kinds = [model.ports.kind for model in models if model.ports.kind is not None]
    return next((kind for kind in kinds if kinds.count(kind) > 1), None)


def _warn(message: str) -> None:
    warnings.warn(message, RealizeWarning, stacklevel=3)


def _require_operands(systems: Sequence[Operand]) -> None:
    if not systems:
        raise InputError("There is nothing to connect. Pass one system or more.")


def _chained_operands(systems: Sequence[Operand]) -> list[DDAE]:
    """Operands that each fit the one before, with numbers sized to fit."""
    _require_operands(systems)
    sized = {k: as_operand(system) for k, system in enumerate(systems) if not is_number(system)}
    width = sized[min(sized)].inputs if sized else 1
    models = []
    for number, system in enumerate(systems):
        model = sized[number] if number in sized else as_operand(system, width)
        if model.inputs != width:
            raise InputError(
                f"System {number + 1} has {plural(model.inputs, 'input')}, but the one before it "
                f"has {plural(width, 'output')}. Put a matrix between them that picks the channels."
            )
        models.append(model)
        width = model.outputs
    return models


def _has_unit_loop_gain(ahead: DDAE, back: DDAE, sign: int) -> bool:
    """Whether I − sign · backward · forward is singular wherever it has a value."""
    verdict = False
    for point in _PROBES:
        try:
            loop = sign * back(point)[0] @ ahead(point)[0]
        except SingularError:
            continue
        if np.abs(np.linalg.eigvals(loop) - 1).min() > 1e-13:
            return False
        verdict = True
    return verdict
