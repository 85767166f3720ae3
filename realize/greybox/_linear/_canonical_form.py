"""A linear model in state space: its canonical form, with its noise, and as `reduce` shows it.

The canonical form gives every signal in terms of states and of derivatives of what drives them.
This is Theorem 2.3 of Gerdin, *Identification and Estimation for Models Described by
Differential-Algebraic Equations*, 2006, with some of the model's own variables as the states.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import compress, pairwise
from typing import TYPE_CHECKING

import numpy as np
from scipy.linalg import qr

from realize._core.arrays import Array, frozen
from realize._core.checks import number
from realize._core.text import plural
from realize.errors import AnalysisError, InputError, SingularError
from realize.greybox._model._experiment import derivative_remedy
from realize.greybox._model._model import GreyBox, Matrices, Model, as_model, undelayed_matrices
from realize.greybox._model._noise import companion_form, shaping_filters
from realize.linalg.exponentials import exponential_integrals
from realize.linalg.pencil import QuasiWeierstrass, quasi_weierstrass
from realize.linalg.ranks import EPSILON, RANK_TOLERANCE, balance, echelon

if TYPE_CHECKING:
    from control import StateSpace

# A sum this far below the size of its terms has cancelled.
_CANCELLED = 1e-10


@dataclass(frozen=True)
class CanonicalForm:
    """v′ = A v + B u + G w, and signals = C v + Σ D[j] u⁽ʲ⁾ + Σ H[j] w⁽ʲ⁾.

    The signals are the variables, then the disturbances, then the outputs. The last input is the
    constant 1. In discrete time, a derivative is a step into the future.
    """

    matrices: Matrices
    pencil: QuasiWeierstrass
    A: Array
    B: Array
    G: Array
    C: Array
    D: Array
    H: Array
    pivots: Array  # The variable that each state equals, apart from the terms in D and H.
    forcing: Array  # forcing[j] maps derivative j of terms added to the equations to the variables.

    @property
    def model(self) -> Model:
        return self.matrices.model

    @property
    def names(self) -> tuple[str, ...]:
        return (*self.model.variables, *self.model.disturbances, *self.model.outputs)

    @property
    def outputs(self) -> Array:
        """The outputs' places among the signals."""
        return np.arange(len(self.C) - len(self.matrices.H), len(self.C))

    @cached_property
    def filters(self) -> list[tuple[Array, Array]]:
        """Numerator and denominator of each disturbance."""
        return shaping_filters(self.model, self.matrices.p)

    @property
    def averaged(self) -> Array:
        """Which signals stand for their mean over a step: white noise, and outputs so marked."""
        model = self.model
        white = [model.dt is None and len(top) == len(bottom) for top, bottom in self.filters]
        outputs = [name in model.averaged for name in model.outputs]
        return np.concatenate([np.zeros(len(model.variables)), white, outputs]).astype(bool)


def canonical_form(matrices: Matrices) -> CanonicalForm:
    """The canonical form. Delays count as zero, which is right for constant signals only."""
    A, B, C, D = (M.sum(axis=0) for M in (matrices.A, matrices.B, matrices.C, matrices.D))
    try:
        pencil = quasi_weierstrass(matrices.E, A)
    except SingularError:
        raise SingularError(_singularity_message(matrices, A)) from None
    n, q = matrices.G.shape
    S, T, pivots = _named_states(pencil, matrices.E)
    forcing = pencil.polynomial_part(1e-2 * RANK_TOLERANCE)
    readout = np.vstack([np.eye(n), np.zeros((q, n)), C])
    direct = np.block([[np.zeros((n + q, B.shape[1])), np.eye(n + q, q, -n)], [D, matrices.H]])
    drive = np.hstack([B, matrices.G])
    feedthrough, size = readout @ forcing @ drive, np.abs(readout) @ np.abs(forcing) @ np.abs(drive)
    feedthrough[0] += direct
    feedthrough[np.abs(feedthrough) <= _CANCELLED * size] = 0
    D, H = np.split(feedthrough, [B.shape[1]], axis=-1)
    A, B, G, C = S @ A @ T, S @ B, S @ matrices.G, readout @ T
    return CanonicalForm(matrices, pencil, A, B, G, C, D, H, pivots, forcing)


def highest_derivative(terms: Array) -> Array:
    """For each signal and source, the last j at which ``terms[j]`` is not zero, or −1."""
    orders = np.arange(len(terms))[:, None, None]
    return np.where(terms != 0, orders, -1).max(axis=0)


def _named_states(pencil: QuasiWeierstrass, E: Array) -> tuple[Array, Array, Array]:
    """S and T of the differential part, and the variables that pivoted QR picks as states."""
    order, columns = pencil.order, pencil.scaling.columns
    basis, candidates = pencil.T[:, :order] / columns[:, None], np.flatnonzero(E.any(axis=0))
    ranking = qr(basis[candidates].T, mode="r", pivoting=True)[1] if order else []
    pivots = np.sort(candidates[ranking[:order]])
    T = np.linalg.solve(basis[pivots].T, basis.T).T
    T[np.abs(T) <= 8 * EPSILON], T[pivots] = 0, np.eye(order)
    S = columns[pivots, None] * basis[pivots] @ pencil.S[:order]
    return S, columns[:, None] * T / columns[pivots], pivots


def _singularity_message(matrices: Matrices, A: Array) -> str:
    """Which equations and variables span the null spaces of s E − A at an arbitrary s."""
    scaling = balance(matrices.E, A)
    left, values, right = np.linalg.svd(0.7390851 * scaling.of_E(matrices.E) - scaling.of_A(A))
    lost = max(1, int(np.count_nonzero(values <= 1e-9 * values[0])))

    def involved(names: tuple[str, ...], null: Array) -> str:
        return ", ".join(map(repr, compress(names, np.abs(echelon(null)).max(axis=0) > 1e-7)))

    equations = involved(matrices.equations, left[:, -lost:].T)
    variables = involved(matrices.model.variables, right[-lost:])
    return (
        f"The equations do not determine {variables}: det(s E − A) is zero for every s. These "
        f"repeat or contradict each other, or are empty: {equations}. Replace one by the equation "
        "that is missing, and check for parameters that are zero."
    )


def noise_faults(form: CanonicalForm) -> dict[int, str]:
    """For each signal of infinite variance, the cause and the remedies.

    Derivative j of a disturbance needs a pole excess of j + 1, or of j in an averaged signal.
    """
    if form.model.dt is not None:
        return {}
    excess = np.array([len(bottom) - len(top) for top, bottom in form.filters], dtype=int)
    highest, averaged = highest_derivative(form.H), form.averaged
    lacking = highest + 1 - excess - averaged[:, None]
    faults = {}
    for row in np.flatnonzero((lacking > 0).any(axis=1)).tolist():
        source = lacking[row].argmax()
        name, derivative = list(form.model.disturbances)[source], highest[row, source]
        held = f"derivative {derivative} of the" if derivative else "the"
        carriers = list(compress(form.matrices.equations, form.matrices.G[:, source]))
        entry = f" and enters {', '.join(map(repr, carriers))}" if carriers else ""
        kind = f"has a pole excess of only {excess[source]}" if excess[source] else "is white"
        remedy = (
            f"Colour {name!r} by a denominator with at least "
            f"{plural(excess[source] + lacking[row, source], 'more pole')} than zeros, or move it "
            "to another equation"
        )
        if row in form.outputs and lacking[row, source] == 1 and not averaged[row]:
            remedy += (
                f"; or model the sensor's own low-pass filter, or list {form.names[row]!r} "
                "under averaged="
            )
        faults[row] = (
            f"{_signal_label(form, row)} has infinite variance: it holds {held} disturbance "
            f"{name!r}, which {kind}{entry}. {remedy}."
        )
    return faults


def _signal_label(form: CanonicalForm, row: int) -> str:
    return f"The {'output' if row in form.outputs else 'variable'} {form.names[row]!r}"


def input_faults(form: CanonicalForm, degree: int) -> dict[int, str]:
    """For each signal that needs more of an input than its samples tell, the cause and remedy."""
    model, highest = form.model, highest_derivative(form.D[..., :-1])
    faults = {}
    for row in np.flatnonzero((highest > degree).any(axis=1)).tolist():
        order, name = highest[row].max(), model.inputs[highest[row].argmax()]
        if model.dt is not None:
            cause = (
                f"is not causal: it depends on the input {name!r} {plural(order, 'step')} ahead. "
                "Shift that input in the data, and delay it in the model by as many steps."
            )
        else:
            cause = f"holds derivative {order} of the input {name!r}. {derivative_remedy(order)}"
        faults[row] = f"{_signal_label(form, row)} {cause}"
    return faults


@dataclass(frozen=True)
class AugmentedSystem:
    """s′ = A s + B u + G v, and signals = C s + Σ D[j] u⁽ʲ⁾ + H v, for white v of intensity 1.

    D is that of `form`, and so is the state s, followed by one block for each disturbance's filter.
    Only averaged signals may have a row of H that is not zero.
    """

    form: CanonicalForm
    A: Array
    B: Array
    G: Array
    C: Array
    H: Array
    blocks: tuple[slice, ...]


def augmented_system(form: CanonicalForm) -> AugmentedSystem:
    """Append each filter's states, in terms of which the disturbance's derivatives are known."""
    order, filters = len(form.A), form.filters
    if form.model.dt is not None:
        # Extra poles at zero keep the spectrum, and put present and future noise into the state.
        # That also carries any correlation between the noise on the states and on the outputs.
        filters = [(top, np.append(bottom, np.zeros(len(form.H)))) for top, bottom in filters]
    ends = order + np.cumsum([0, *(len(bottom) - 1 for _, bottom in filters)])
    blocks = tuple(slice(start, end) for start, end in pairwise(ends))
    size, signals = ends[-1], len(form.C)
    A, G = np.zeros((size, size)), np.zeros((size, len(filters)))
    C, H = np.zeros((signals, size)), np.zeros((signals, len(filters)))
    A[:order, :order], C[:, :order] = form.A, form.C
    for source, (block, (top, bottom)) in enumerate(zip(blocks, filters, strict=True)):
        A[block, block], G[block, source], reading, direct = companion_form(top, bottom)
        A[:order, block] = np.outer(form.G[:, source], reading)
        G[:order, source] = form.G[:, source] * direct
        for term in form.H[:, :, source]:
            C[:, block] += np.outer(term, reading)
            H[:, source] += term * direct
            reading, direct = reading @ A[block, block], reading @ G[block, source]
    B = np.vstack([form.B, np.zeros((size - order, form.B.shape[1]))])
    return AugmentedSystem(form, A, B, G, C, H, blocks)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Reduction:
    """v′ = A v + B u + G w, and y = C v + Σ D[j] u⁽ʲ⁾ + Σ H[j] w⁽ʲ⁾. Constant terms are left out.

    In a discrete-time model, read each derivative as one step into the future.

    Attributes
    ----------
    A, B, G, C : ndarray
    D, H : ndarray, shapes (terms, outputs, inputs) and (terms, outputs, disturbances)
    states : tuple of str
        The variables that the states equal, apart from direct terms in u and w.
    index : int
        The differentiation index: 0 for an ODE.
    input_derivatives : int
        The highest derivative of an input that reaches an output.
    dt : float or None
        The step of a discrete-time model.
    """

    A: Array
    B: Array
    G: Array
    C: Array
    D: Array
    H: Array
    states: tuple[str, ...]
    index: int
    input_derivatives: int
    dt: float | None
    _form: CanonicalForm

    @property
    def poles(self) -> Array:
        """The finite eigenvalues of the model."""
        return np.linalg.eigvals(self.A)

    @property
    def causal(self) -> bool:
        """Whether no variable at all depends on derivatives, or on future values, of an input."""
        return not self._form.D[1:, :, :-1].any()

    def to_control(self, dt: float | None = None) -> "StateSpace":
        """The response to the inputs as a `control.StateSpace`.

        Where the outputs need derivative r of an input, u … u⁽ʳ⁻¹⁾ become states and u⁽ʳ⁾ the
        input. Its name then ends in r primes, or in ``[k+r]`` for a discrete-time model.

        Parameters
        ----------
        dt : float, optional
            Sample a continuous-time model exactly, with that input held for `dt` seconds.
        """
        import control

        model = self._form.model
        if not model.inputs:
            raise InputError("The model has no inputs, so it has no response to convert.")
        orders = np.maximum(highest_derivative(self.D).max(axis=0), 0)
        lower = [(i, j) for i, order in enumerate(orders) for j in range(order)]
        columns = [*lower, *enumerate(orders)]
        n, size = len(self.A), len(self.A) + len(lower)
        F, readout = np.zeros((n + len(columns),) * 2), np.zeros((len(self.C), n + len(columns)))
        F[:n, :n], readout[:, :n] = self.A, self.C
        for place, (i, j) in enumerate(columns, n):
            F[:n, place], readout[:, place] = self.B[:, i] * (j == 0), self.D[j, :, i]
            if j < orders[i]:
                F[place, n + columns.index((i, j + 1))] = 1
        if dt is not None:
            step = self._checked_step(dt)
            F = exponential_integrals(F, np.zeros((size, size)), step)[0][0] + np.eye(size, len(F))
        names = [
            model.inputs[i] + ("'" * j if self.dt is None or not j else f"[k+{j}]")
            for i, j in columns
        ]
        (A, B), (C, D) = np.hsplit(F[:size], [size]), np.hsplit(readout, [size])
        states, inputs = [*self.states, *names[: len(lower)]], names[len(lower) :]
        signals = {"states": states, "inputs": inputs, "outputs": list(model.outputs)}
        # python-control keeps the dot for subsystems.
        labels = {kind: [name.replace(".", "_") for name in signals[kind]] for kind in signals}
        return control.ss(A, B, C, D, dt or self.dt or 0, **labels)

    def noise_covariance(self, dt: float) -> Array:
        """What white disturbances add to the covariance of the states in `dt` seconds."""
        system = augmented_system(self._form)
        if len(system.A) > len(self.A):
            raise AnalysisError(
                "Coloured disturbances have states of their own, so no one matrix describes a "
                "step. kalman_filter and simulate take them into account."
            )
        return exponential_integrals(self.A, system.G @ system.G.T, self._checked_step(dt))[1][0]

    def _checked_step(self, dt: float) -> Array:
        if self.dt is not None or number(dt, "dt") <= 0:
            raise InputError("Only a continuous-time model can be sampled, and with a positive dt.")
        return np.array([dt], dtype=float)

    def __repr__(self) -> str:
        text = f"index {self.index}, states {', '.join(self.states) or 'none'}"
        if self.input_derivatives:
            text += f", needs {plural(self.input_derivatives, 'input derivative')}"
        return f"<Reduction: {text}>"


def reduce(model: GreyBox) -> Reduction:
    """Reduce a linear model of any index to state space.

    Parameters
    ----------
    model : Model, or a DDAE without delays

    Raises
    ------
    SingularError
        If the equations do not determine the variables. The message names both.

    Examples
    --------
    A voltage source across a capacitor: the current is the input's derivative.

    >>> from realize.greybox import Model
    >>> model = Model(lambda x, dx, u: [2 * dx.v == x.i, x.v == u.source],
    ...               variables="v i", inputs="source", outputs="i")
    >>> reduce(model)
    <Reduction: index 2, states none, needs 1 input derivative>
    >>> reduce(model).D.ravel().tolist()
    [0.0, 2.0]
    """
    model = as_model(model)
    form = canonical_form(undelayed_matrices(model, "A reduction to state space"))
    D = form.D[:, form.outputs, :-1]
    return Reduction(
        A=frozen(form.A),
        B=frozen(form.B[:, :-1]),
        G=frozen(form.G),
        C=frozen(form.C[form.outputs]),
        D=frozen(D),
        H=frozen(form.H[:, form.outputs]),
        states=tuple(model.variables[pivot] for pivot in form.pivots),
        index=form.pencil.index,
        input_derivatives=int(highest_derivative(D).max(initial=0)),
        dt=model.dt,
        _form=form,
    )
