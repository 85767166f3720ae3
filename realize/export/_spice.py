"""A SPICE subcircuit of resistors, capacitors, controlled sources and lossless lines.

Each variable is the voltage of a node, and the currents into that node sum to one equation.
"""

import json
import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from realize._core.arrays import Array
from realize._core.text import plural
from realize.errors import InputError, SingularError
from realize.export._delay_lines import DelayLines
from realize.export._sampled import MARK, network_kind, reference_resistances
from realize.models import DDAE, MatrixStack, as_ddae
from realize.models.internal import ModelLike

# Whether each port of an immittance takes a current and answers with a voltage.
_TAKES_CURRENT = {"Z": [True], "Y": [False], "H": [True, False], "G": [False, True]}
_LONGEST_NAME = 200
# ngspice restarts its steps whenever the signal in any line turns. With more lines, it stalls.
_MOST_WATCHED_LINES = 40


def to_spice(model: ModelLike, *, name: str = "model", reference: ArrayLike | None = None) -> str:
    """The text of a SPICE subcircuit, in which each delay is a matched lossless line.

    Parameters
    ----------
    model : DDAE, or anything with a DDAE form
        A network has one pin for each port. Any other model has its inputs and then its outputs
        as voltages. All pins refer to node 0.
    name : str
        Of the subcircuit. Characters other than ASCII letters and digits become underscores.
    reference : float or sequence of float, optional
        In ohms, for a scattering model that has no reference impedances.

    Examples
    --------
    >>> text = to_spice(DDAE(A=-1.0, B=[None, 1.0], C=1.0, delays=[0, 2.0]), name="lag")
    >>> [line for line in text.splitlines() if line[0] in ".T"]
    ['.subckt lag in1 out1', 'T1 s1 0 w1 0 Z0=1 TD=2.0', '.ends lag']
    """
    model, name = as_ddae(model), _subcircuit_name(name)
    if model.ports.kind is None:
        pins, terminals = _signal_pins(model), _signal_terminals(model)
    else:
        labels = model.ports.input_names or [None] * model.inputs
        pins = {f"p{k}": _pin_comment(f"port {k}", label) for k, label in enumerate(labels, 1)}
        terminals = _port_terminals(model, reference)
    what = f"{model.ports.kind} parameters" if model.ports.kind else "a transfer function"
    lines = [
        f"* {MARK}: {what} with {plural(model.order, 'state')}. All pins refer to node 0.",
        *(f"* {pin}: {text}" for pin, text in pins.items()),
        f".subckt {name} {' '.join(pins)}",
        "* Pins, with inputs u and outputs y",
        *terminals,
        *_equation_elements(_balanced_model(model)),
        f".ends {name}",
    ]
    return "\n".join(lines) + "\n"


def _subcircuit_name(name: str) -> str:
    if not isinstance(name, str):
        raise InputError(f"name is {name!r}. Give a string.")
    word = re.sub(r"[^A-Za-z0-9]+", "_", name).strip("_")[:60]
    # Simulators replace the word gnd by 0, wherever it stands.
    return word if word[:1].isalpha() and word.lower() != "gnd" else f"model_{word}".rstrip("_")


def _pin_comment(role: str, name: str | None, unit: str | None = None) -> str:
    """Quoted as in JSON, so that no name can end the comment or continue it on the next line."""
    quoted = [json.dumps(text[:_LONGEST_NAME]) if text else "" for text in (name, unit)]
    return f"{role} {quoted[0]}".rstrip() + (f" in {quoted[1]}" if unit else "")


def _signal_pins(model: DDAE) -> dict[str, str]:
    ports, pins = model.ports, {}
    for prefix, count, names, units in [
        ("in", model.inputs, ports.input_names, ports.input_units),
        ("out", model.outputs, ports.output_names, ports.output_units),
    ]:
        for k in range(count):
            label, unit = (texts[k] if texts else None for texts in (names, units))
            pins[f"{prefix}{k + 1}"] = _pin_comment(f"{prefix}put", label, unit)
    return pins


def _signal_terminals(model: DDAE) -> Iterator[str]:
    yield from (f"Eu{k} u{k} 0 in{k} 0 1" for k in range(1, model.inputs + 1))
    yield from (f"Eo{k} out{k} 0 y{k} 0 1" for k in range(1, model.outputs + 1))


def _port_terminals(model: DDAE, reference: ArrayLike | None) -> Iterator[str]:
    """For S, u and y are the incident and the reflected wave, in volts on the first reference."""
    if (kind := network_kind(model)) == "S":
        ohms = reference_resistances(model, reference, "A netlist")
        for k, (R, ratio) in enumerate(zip(ohms, np.sqrt(ohms / ohms[0]), strict=True), 1):
            yield f"Rp{k} p{k} 0 {_number(R)}"
            yield _source(f"p{k}", f"y{k}", 2 * ratio / R)
            yield f"Ru{k} u{k} 0 1"
            yield _source(f"u{k}", f"p{k}", 1 / ratio)
            yield _source(f"u{k}", f"y{k}", -1)
        return
    for k, takes_current in enumerate(np.resize(_TAKES_CURRENT[kind], model.inputs), 1):
        if takes_current:
            yield from (f"Vp{k} p{k} q{k} 0", f"Hu{k} u{k} 0 Vp{k} 1", f"Ep{k} q{k} 0 y{k} 0 1")
        else:
            yield from (f"Eu{k} u{k} 0 p{k} 0 1", _source(f"p{k}", f"y{k}", -1))


def _equation_elements(model: DDAE) -> Iterator[str]:
    n, delay_lines = model.size, DelayLines.of(model)
    states, count = _nodes("x", n), len(delay_lines.lags)
    read = [*states, *_nodes("u", model.inputs), *_nodes("w", count)]
    right = sparse.csr_array(sparse.hstack([delay_lines.direct, delay_lines.outlets]))

    yield "* States x, scaled to about the size of the inputs"
    yield from _capacitors(model.sparse_E, states)
    for node, own in zip(states, right.diagonal(), strict=False):
        # Some simulators refuse a node without a resistor.
        yield f"R{node} {node} 0 {_number(-1 / own if own < 0 else 1)}"
        if own >= 0:
            yield _source(node, node, 1 + own)
    yield from (f"R{node} {node} 0 1" for node in _nodes("y", model.outputs))
    written = [*states, *_nodes("y", model.outputs)]
    for row, column, value in _entries(right):
        if row != column or row >= n:
            yield _source(written[row], read[column], value)

    if count:
        yield f"* Delays, from s to w. Keep the time step below {delay_lines.lags.min():.3g} s."
    option = " REL=3" if count > _MOST_WATCHED_LINES else ""
    if option:
        yield "* REL=3 turns off breakpoints. Delete it if your simulator does not know it."
    for k, lag in enumerate(delay_lines.lags, 1):
        yield from (f"Rs{k} s{k} 0 1", f"Rw{k} w{k} 0 1")
        yield f"T{k} s{k} 0 w{k} 0 Z0=1 TD={_number(lag)}{option}"
    for line, column, value in _entries(delay_lines.inlets):
        yield _source(f"s{line + 1}", read[column], 2 * value)


def _capacitors(E: sparse.sparray, states: list[str]) -> Iterator[str]:
    """E x′: a capacitor for each diagonal entry, and a copy of a capacitor's current for others."""
    size = float(np.abs(E.data).max(initial=0.0))
    for column in np.unique([column for row, column, _ in _entries(E) if row != column]):
        node = states[column]
        yield from (f"Ed{node} d{node} 0 {node} 0 1", f"Cd{node} d{node} e{node} {_number(size)}")
        yield f"Vd{node} e{node} 0 0"
    for row, column, value in _entries(E):
        node, other = states[row], states[column]
        if row == column:
            yield f"C{node} {node} 0 {_number(value)}"
        else:
            yield f"F{node}_{other} {node} 0 Vd{other} {_number(value / size)}"


def _entries(matrix: sparse.sparray) -> Iterator[tuple[int, int, float]]:
    entries = sparse.coo_array(matrix)
    return zip(entries.row.tolist(), entries.col.tolist(), entries.data.tolist(), strict=True)


def _nodes(letter: str, count: int) -> list[str]:
    return [f"{letter}{k}" for k in range(1, count + 1)]


def _source(node: str, control: str, gain: float) -> str:
    """A current of `gain` times the voltage of `control`, into `node`."""
    return f"G{node}_{control} 0 {node} {control} 0 {_number(gain)}"


def _number(value: float) -> str:
    return repr(float(value))


def _balanced_model(model: DDAE) -> DDAE:
    """The model with variables near 1 V, conductances near 1 S, and no negative diagonal in E.

    Simulators pivot and choose steps by absolute sizes. A cable whose states are 1e-11 of its input
    takes ngspice minutes to factor, and a balanced one milliseconds. Powers of two round nothing.
    """
    if not model.size:
        return model
    columns = _power_of_two(_amplitudes(model))
    largest = _row_maxima(_magnitudes(model.A) * columns)
    largest = np.where(largest > 0, largest, _row_maxima(_magnitudes(model.B)))
    rows = np.where(model.sparse_E.diagonal() < 0, -1, 1) / _power_of_two(largest)
    A, B, C = model.A, model.B, model.C
    return DDAE(
        E=model.sparse_E * rows[:, None] * columns,
        A=replace(A, values=A.values * rows[A.rows] * columns[A.columns]),
        B=replace(B, values=B.values * rows[B.rows]),
        C=replace(C, values=C.values * columns[C.columns]),
        D=model.D,
        delays=model.delays,
        ports=model.ports,
    )


def _amplitudes(model: DDAE) -> Array:
    """How large unit inputs make each variable, at the frequencies where the model changes."""
    E, A = abs(model.sparse_E), _magnitudes(model.A)
    slow, fast = np.append(E.diagonal(), _row_maxima(E)), np.append(A.diagonal(), _row_maxima(A))
    lags = model.delays[model.delays > 0]
    rates = np.append(fast[slow * fast > 0] / slow[slow * fast > 0], 1 / lags)
    if not model.inputs or not len(rates):
        return np.ones(model.size)
    rates = np.geomspace(rates.min(), rates.max(), 16)
    # Off the axis, to miss its poles; but so little that no delay damps a signal away.
    s = 1j * rates + 0.1 * np.minimum(rates, 1 / lags.max() if len(lags) else np.inf)
    probe = DDAE(E=model.sparse_E, A=model.A, B=model.B, delays=model.delays)
    try:
        sizes = np.abs(probe(s)).max(axis=2).T
    except SingularError:
        return np.ones(model.size)
    # A variable that is small only because its drives cancel must not be magnified.
    drives = A @ sizes + (E @ sizes) * rates
    own = A.diagonal()[:, None] + np.outer(E.diagonal(), rates)
    return np.maximum(sizes, 1e-3 * drives / np.where(own > 0, own, np.inf)).max(axis=1)


def _magnitudes(stack: MatrixStack) -> sparse.csr_array:
    places = stack.rows, stack.columns
    return sparse.csr_array((np.abs(stack.values), places), shape=stack.shape[1:])


def _row_maxima(matrix: sparse.sparray) -> Array:
    entries, largest = sparse.coo_array(matrix), np.zeros(matrix.shape[0])
    np.maximum.at(largest, entries.row, entries.data)
    return largest


def _power_of_two(sizes: Array) -> Array:
    return np.where((sizes > 0) & np.isfinite(sizes), np.ldexp(0.5, np.frexp(sizes)[1]), 1.0)
