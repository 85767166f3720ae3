"""Structured Loewner realizations C (Σ hₖ(s, p) Aₖ)⁻¹ B, for many parameter values p at once.

Row i of the Aₖ interpolates at a left point μᵢ, and column j at a right point σⱼ, if

    Σ hₖ(μᵢ) Aₖ[i, j] = ℓᵢᵀ H(σⱼ) rⱼ    and    Σ hₖ(σⱼ) Aₖ[i, j] = ℓᵢᵀ H(μᵢ) rⱼ.

That fixes two of the K matrices (section 7.3). The thesis spends each of the others on n more
points. But a matrix has n² entries, so that interpolant misses a system of its own structure and
size even at the true delay, and its cost (8.14) need not dip there. Here the other matrices
minimize the mismatch on the test points. The projections of the system (Theorem 7.23) are among
the choices, so at the true delay and size the cost falls to the noise.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from realize._core.arrays import Array, chunks
from realize.errors import InputError
from realize.fitting._loewner._policy import POLICY, Effort
from realize.fitting._loewner._samples import SmoothedSamples
from realize.fitting._matrices._solution import ScaledStructure
from realize.fitting._problem import ResponseProblem

_ROUNDING = 1e-14


@dataclass(frozen=True)
class Realizations:
    """Real matrices for each row of parameters `p`, and the squared relative mismatch of each."""

    p: Array
    A: Array
    B: Array
    C: Array
    costs: Array

    @classmethod
    def of(
        cls, samples: SmoothedSamples, scaled: ScaledStructure, p: Array, size: int, effort: Effort
    ) -> Self:
        """Of an even `size`. Each row of `p` takes the best of several sets of points."""
        problem, unknowns = samples.problem, (len(scaled.structure) - 2) * size**2
        count = max(POLICY.test_points, unknowns // problem.entries) + size
        test = problem.part(samples=samples.spread(count))
        points = [problem.part(samples=samples.spread(size, at)) for at in effort.offsets]
        s = np.concatenate([each.s for each in (*points, test)])
        with np.errstate(all="ignore"):
            h = np.array([scaled.terms(s, row) / scaled.lag(s, row)[:, None] for row in p])
            *at_points, at_test = np.split(h, size * np.arange(1, len(points) + 1), axis=1)
            parts = []
            for rows in chunks(len(p), test.values.size * max(unknowns, size**2)):
                A, B, C, costs = zip(
                    *(
                        _Family(own, h_own[rows], test, at_test[rows]).best(effort.rounds)
                        for own, h_own in zip(points, at_points, strict=True)
                    ),
                    strict=True,
                )
                best = np.argmin(costs, axis=0), np.arange(len(costs[0]))
                parts.append([np.array(each)[best] for each in (A, B, C, costs)])
        return cls(p, *map(np.concatenate, zip(*parts, strict=True)))


class _Family:
    """The interpolants of `points`, as an affine function of the free matrices X = (A₃, A₄, …).

    Points alternate between the sides, and each side ends with the conjugates of its points.
    The first axis of each array runs over the parameter values.
    """

    def __init__(self, points: ResponseProblem, h: Array, test: ResponseProblem, h_test: Array):
        H, (outputs, inputs) = points.as_matrices(points.values), points.shape
        self.size = n = len(H)
        random = np.random.default_rng(0)
        ell, r = (random.normal(size=(n // 2, ports, 2)) @ [1, 1j] for ports in (outputs, inputs))
        ell, r = (_with_conjugates(v / np.linalg.norm(v, axis=1, keepdims=True)) for v in (ell, r))
        self.B = np.einsum("io,ioa->ia", ell, _with_conjugates(H[::2]))
        self.C = np.einsum("joa,ja->oj", _with_conjugates(H[1::2]), r)

        # The two equations of each entry, solved for A₁ and A₂. The data gives one right side, and
        # each free matrix another.
        at_mu, at_sigma = (_with_conjugates(h[:, side::2], axis=1) for side in (0, 1))
        haar = np.stack(np.broadcast_arrays(at_mu[:, :, None], at_sigma[:, None]), axis=3)
        sides = -haar[..., 1:]
        sides[..., 0] = np.stack([ell @ self.C, self.B @ r.T], axis=2)
        try:
            self._solved = np.linalg.solve(haar[..., :2], sides).transpose(0, 3, 4, 1, 2)
        except np.linalg.LinAlgError:
            raise InputError(
                "The Loewner method needs the first two functions of the structure to be linearly "
                "independent. Put others first, or use method='auto'."
            ) from None

        pencils = np.einsum("pfk,pkxij->pfxij", h_test[:, :, :2], self._solved, optimize=True)
        self._constant = pencils[:, :, 0]
        self._slopes = pencils[:, :, 1:] + h_test[:, :, 2:, None, None]
        self._weights, self._target = test.as_matrices(test.weights), test.as_matrices(test.target)

    def best(self, rounds: int) -> tuple[Array, Array, Array, Array]:
        """A, B, C and the cost of the least-squares members, by Levenberg-Marquardt from X = 0.

        It runs on all parameter values at once, which `gauss_newton` cannot.
        """
        state = self._at(np.zeros_like(self._slopes[:, 0]))
        first, after_gain, after_loss = POLICY.damping
        for done in range(rounds if state.X.size else 0):
            # X varies smoothly with the delay, so a neighbour can lead out of a local minimum.
            for shift in (1, -1) if done else ():
                state.take_better(self._at(np.roll(state.X, shift, axis=0)))
            damping = np.full(len(state.X), first)
            for _ in range(POLICY.steps):
                gained = state.take_better(self._at(state.X + self._step(state, damping)))
                damping *= np.where(gained, after_gain, after_loss)
        X, unit = state.X, np.eye(self.size // 2)
        fixed = self._solved[:, :, 0] + (self._solved[:, :, 1:] * X[:, None]).sum(axis=2)
        # The change of basis of Example 7.9 makes the matrices real.
        T = np.block([[unit, unit], [-1j * unit, 1j * unit]]) / np.sqrt(2)
        A = T @ np.concatenate([fixed, X], axis=1) @ T.T
        B, C = (np.tile(each.real, (len(X), 1, 1)) for each in (T @ self.B, self.C @ T.T))
        return A.real, B, C, state.costs

    def _at(self, X: Array) -> "_State":
        pencil = self._constant + np.einsum("pfxij,pxij->pfij", self._slopes, X)
        # Exact data of a lower order makes the pencil singular.
        inverse = np.linalg.inv(pencil + _ROUNDING * np.eye(self.size))
        left, right = np.einsum("oi,pfij->pfoj", self.C, inverse), np.tensordot(inverse, self.B, 1)
        residual = self._target - self._weights * np.tensordot(left, self.B, 1)
        costs = np.nan_to_num((np.abs(residual) ** 2).sum(axis=(1, 2, 3)), nan=np.inf)
        return _State(X, left, right, residual, costs)

    def _step(self, state: "_State", damping: Array) -> Array:
        """From dH = −C K⁻¹ dK K⁻¹ B. The conjugate test points count too, which keeps X real."""
        count, shape = len(state.X), state.X.shape[1:]
        left = -self._weights[..., None] * state.left[:, :, :, None]
        outer = left[..., None, :, None] * state.right.mT[:, :, None, :, None, None]
        J = (outer * self._slopes[:, :, None, None]).reshape(count, self._target.size, -1)
        Jh = J.conj().mT
        JhJ, Jhr = Jh @ J, Jh @ state.residual.reshape(count, -1, 1)
        mirror = np.roll(np.arange(J.shape[2]).reshape(shape), self.size // 2, (1, 2)).ravel()
        JhJ, Jhr = JhJ + JhJ[:, mirror[:, None], mirror].conj(), Jhr + Jhr[:, mirror].conj()
        diagonal = np.einsum("pkk->pk", JhJ)
        diagonal += damping[:, None] * diagonal + _ROUNDING
        return np.linalg.solve(JhJ, Jhr).reshape(state.X.shape)


@dataclass(frozen=True)
class _State:
    """The free matrices `X`, with C K⁻¹, K⁻¹ B and the residual at the test points."""

    X: Array
    left: Array
    right: Array
    residual: Array
    costs: Array

    def take_better(self, trial: Self) -> Array:
        """Adopt `trial` for the parameter values where it costs less, and return their mask."""
        is_better = trial.costs < self.costs
        for own, other in zip(vars(self).values(), vars(trial).values(), strict=True):
            own[is_better] = other[is_better]
        return is_better


def _with_conjugates(array: Array, axis: int = 0) -> Array:
    return np.concatenate([array, array.conj()], axis=axis)
