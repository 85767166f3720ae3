"""A model as ordinary state-space equations."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from realize._core.arrays import Array, frozen
from realize._core.checks import number
from realize._core.text import plural
from realize.errors import AnalysisError, InputError
from realize.greybox._linear._canonical_form import (
    CanonicalForm,
    canonical_form,
    highest_derivative,
)
from realize.greybox._linear._sampled import augmented_system
from realize.greybox._model._model import GreyBox, as_model, matrices_of
from realize.linalg.exponentials import exponential_integrals

if TYPE_CHECKING:
    from control import StateSpace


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

        model = self._form.matrices.model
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
        return control.ss(
            F[:size, :size],
            F[:size, size:],
            readout[:, :size],
            readout[:, size:],
            dt or self.dt or 0,
            states=_labels([*self.states, *names[: len(lower)]]),
            inputs=_labels(names[len(lower) :]),
            outputs=_labels(list(model.outputs)),
        )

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


def _labels(names: list[str]) -> list[str]:
    # python-control keeps the dot for subsystems.
    return [name.replace(".", "_") for name in names]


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
    matrices = matrices_of(model)
    matrices.require_no_delays("A reduction to state space")
    form = canonical_form(matrices)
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
