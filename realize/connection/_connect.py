"""Series, parallel and feedback.

The models stand side by side, joined by link signals that are then eliminated where that is cheap.
"""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from realize._core.arrays import Array
from realize._core.ports import Ports
from realize._core.text import plural
from realize.connection._operands import Operand, as_operand, is_number
from realize.errors import InputError, RealizeWarning, SingularError
from realize.models import DDAE, MatrixStack

# Points in the right half-plane for every plausible unit of time.
_PROBES = np.logspace(-9, 15, 9) * np.exp(1.1j)
# A link is substituted if that takes at most this many entries, or twice as many as it frees.
_SMALL_FILL = 400
# Dividing by 1 − (loop gain) is left to the solvers, which can pivot, when it is smaller than this.
_SMALL_PIVOT = 1e-3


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
        warnings.warn(
            f"series multiplies the {kind} matrices, which is not the cascade of the networks. For "
            "the cascade of two-ports, take to_network from realize.export, and write "
            "to_network(a, hz=hz) ** to_network(b, hz=hz).",
            RealizeWarning,
            stacklevel=2,
        )
    widths = [model.outputs for model in models[:-1]]
    wiring = _Wiring(models, sum(widths), models[0], models[-1], merge_delays)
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
        warnings.warn(
            f"parallel adds the {kind} matrices, which does not put the networks in parallel. For "
            "that, add models of their Y parameters.",
            RealizeWarning,
            stacklevel=2,
        )
    wiring = _Wiring(models, 0, first, first, merge_delays)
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
    wiring = _Wiring([ahead, back], ahead.inputs + ahead.outputs, ahead, ahead, merge_delays)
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


class _Entries(NamedTuple):
    """Entries of the matrix [[A, B], [C, D]], each with the place of its delay: 0 for none."""

    terms: Array
    rows: Array
    columns: Array
    values: Array

    def where(self, keep: Array) -> "_Entries":
        return _Entries(*(field[keep] for field in self))


def _undelayed(rows: Array, columns: Array, value: float) -> _Entries:
    return _Entries(np.zeros(len(rows), dtype=int), rows, columns, np.full(len(rows), value))


def _concatenate(parts: Sequence[_Entries]) -> _Entries:
    return _Entries(*(np.concatenate(fields) for fields in zip(*parts, strict=True)))


class _Wiring:
    """Collects the equations of a connection.

    Rows and columns are numbered alike: states, then links, then outputs (rows) or inputs
    (columns). A link's row says what the link equals. The connection has the inputs of the model
    `first` and the outputs of the model `last`.
    """

    def __init__(
        self, models: Sequence[DDAE], links: int, first: DDAE, last: DDAE, merge_delays: bool
    ) -> None:
        self._models = models
        # Names and units carry over. The meaning as network parameters does not.
        self._ports = Ports(
            input_names=first.ports.input_names,
            input_units=first.ports.input_units,
            output_names=last.ports.output_names,
            output_units=last.ports.output_units,
        )
        given = np.concatenate([[0.0], *(model.delays for model in models)])
        # With a key of its own, a delay stays apart from equal ones.
        keys = np.where(bool(merge_delays) | (given == 0), 0, np.arange(len(given)))
        pairs, places = np.unique(np.column_stack([given, keys]), axis=0, return_inverse=True)
        self._delays, places = pairs[:, 0], places.ravel()
        self._terms = np.split(places[1:], np.cumsum([len(model.delays) for model in models])[:-1])
        merged = self._delays[(np.bincount(places) > 1) & (self._delays > 0)]
        self._merged = frozenset(merged.tolist()).union(*(m._merged_delays for m in models))
        self._starts = np.cumsum([0, *(model.size for model in models)])
        states = self._starts[-1]
        self.links = states + np.arange(links)
        self.outputs = states + links + np.arange(last.outputs)
        self.inputs = states + links + np.arange(first.inputs)
        self._parts: list[_Entries] = []

    def place(self, number: int, sources: Array, targets: Array, gain: float = 1.0) -> None:
        """Drive a model from the columns `sources`; add its output to the rows `targets`."""
        model = self._models[number]
        own = np.arange(*self._starts[number : number + 2])
        for stack, rows, columns, factor in (
            (model.A, own, own, 1.0),
            (model.B, own, sources, 1.0),
            (model.C, targets, own, gain),
            (model.D, targets, sources, gain),
        ):
            places = (self._terms[number][stack.terms], rows[stack.rows], columns[stack.columns])
            self._parts.append(_Entries(*places, factor * stack.values))

    def copy(self, sources: Array, targets: Array) -> None:
        """Add the columns `sources` to the rows `targets`."""
        self._parts.append(_undelayed(targets, sources, 1.0))

    def model(self) -> DDAE:
        """The connection, with the links that cannot be substituted as algebraic variables."""
        entries, kept = _concatenate(self._parts), []
        for link in self.links:
            if (substituted := _eliminate_link(entries, link)) is None:
                kept.append(link)
            else:
                entries = substituted
        links = np.array(kept, dtype=int)
        variables = np.concatenate([np.arange(self._starts[-1]), links])
        size = self._starts[-1] + len(self.links)
        shape = len(self._delays), size + len(self.outputs), size + len(self.inputs)
        whole = MatrixStack.from_entries(
            shape, *_concatenate([entries, _undelayed(links, links, -1.0)])
        )
        masses = [model.sparse_E for model in self._models]
        model = DDAE(
            E=sparse.block_diag([*masses, sparse.coo_array((len(links), len(links)))]),
            A=whole.submatrices(variables, variables),
            B=whole.submatrices(variables, self.inputs),
            C=whole.submatrices(self.outputs, variables),
            D=whole.submatrices(self.outputs, self.inputs),
            delays=self._delays,
            ports=self._ports,
        )
        object.__setattr__(model, "_merged_delays", self._merged)
        return model


def _eliminate_link(entries: _Entries, link: int) -> _Entries | None:
    """The entries with a link substituted; None if that would fill them, or add two delays."""
    defines, uses = entries.rows == link, entries.columns == link
    loop = entries.where(defines & uses)
    pivot = 1 - loop.values.sum()
    if loop.terms.any() or abs(pivot) < _SMALL_PIVOT:
        return None
    sources, sinks = entries.where(defines & ~uses), entries.where(uses & ~defines)
    ins, outs = len(sources.values), len(sinks.values)
    adds_delays = sources.terms.any() and sinks.terms.any()
    if adds_delays or ins * outs > max(_SMALL_FILL, 2 * (ins + outs)):
        return None
    products = _Entries(
        np.add.outer(sinks.terms, sources.terms).ravel(),
        np.repeat(sinks.rows, ins),
        np.tile(sources.columns, outs),
        np.outer(sinks.values, sources.values / pivot).ravel(),
    )
    return _concatenate([entries.where(~defines & ~uses), products])
