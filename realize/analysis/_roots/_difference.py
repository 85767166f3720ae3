"""The difference equation w(t) = Σ H[k] w(t − delays[k]) of a block's algebraic variables.

The roots of a neutral block form vertical chains that approach the roots of this equation, so it
decides stability at high frequencies.
"""

from functools import cached_property

import numpy as np
from scipy.optimize import brentq

from realize._core.arrays import Array
from realize.analysis._structure._classify import is_nilpotent_sum
from realize.analysis._structure._equations import generic_phases
from realize.analysis._structure._phases import companion, integer_ratios, worst_radius
from realize.analysis._tolerances import RADIUS_ACCURACY
from realize.linalg.eigenvalues import eigenvalues_with_errors
from realize.linalg.ranks import EPSILON

# The largest companion matrix that is formed for commensurate delays.
_MAX_COMPANION_SIZE = 450

# So many of the rightmost chains are searched for the largest rounding error.
_LEADING_CHAINS = 8


class DifferenceEquation:
    """det(I − Σ H[k] e^(−s·delays[k])) = 0. The rounding of H is proportional to `magnitudes`."""

    def __init__(self, H: Array, delays: Array, magnitudes: Array) -> None:
        used = H.any(axis=(1, 2))
        self.H, self.delays, self.size = H[used], delays[used], H.shape[1]
        self.magnitudes = magnitudes[used]

    @cached_property
    def has_chains(self) -> bool:
        """Whether the equation has roots, and so infinitely many."""
        return bool(len(self.H)) and not is_nilpotent_sum(self.H, generic_phases(self.delays))

    @cached_property
    def _has_strong_chains(self) -> bool:
        """Whether it has roots after some arbitrarily small change of the delays."""
        if self.has_chains or len(self.H) < 2:
            return self.has_chains
        independent = np.random.default_rng(0).uniform(0, 2 * np.pi, (2, len(self.H)))
        return not is_nilpotent_sum(self.H, np.exp(1j * independent))

    @cached_property
    def powers(self) -> Array | None:
        """The delays as multiples of one step, if they are commensurate."""
        return integer_ratios(self.delays, max(1, _MAX_COMPANION_SIZE // self.size))

    @cached_property
    def _period_roots(self) -> tuple[Array, Array]:
        """The roots in one period of a commensurate equation, rightmost first, and their errors."""
        assert self.powers is not None
        step = self.delays.max() / self.powers.max()
        lifted, sizes = (companion(each[None], self.powers) for each in (self.H, self.magnitudes))
        values, errors = (
            found[0] for found in eigenvalues_with_errors(lifted, sizes, largest=_LEADING_CHAINS)
        )
        kept = np.argsort(-np.abs(values))[: (np.abs(values) > 0.01 * np.abs(values).max()).sum()]
        relative = errors[kept] / np.abs(values[kept])
        # A small eigenvalue, as of a nearly matched line, is harmless even if it is inaccurate.
        relative = np.where(np.abs(values[kept]) < 1, np.log1p(relative), relative)
        return np.log(values[kept]) / step, relative / step

    @property
    def is_periodic(self) -> bool:
        return self.has_chains and self.powers is not None

    @cached_property
    def abscissa(self) -> float:
        """Where the rightmost chain lies. Delays with no common step count as independent."""
        if not self.has_chains:
            return -np.inf
        return float(self._period_roots[0].real.max()) if self.is_periodic else self.strong_abscissa

    @cached_property
    def error(self) -> float:
        """A bound on the rounding error of `abscissa`."""
        if not self.has_chains:
            return 0.0
        if not self.is_periodic:
            return RADIUS_ACCURACY / self.delays.min()
        roots, errors = self._period_roots
        return float((roots.real + errors)[:_LEADING_CHAINS].max() - self.abscissa)

    def radius(self, line: float) -> float:
        """The largest spectral radius of Σ H[k] e^(−line·delays[k]) z[k] over all phases z."""
        return float(self._worst_case(line)[0]) if self._has_strong_chains else 0.0

    def _worst_case(self, line: float) -> tuple[float, Array]:
        terms = self.H * np.exp(-line * self.delays)[:, None, None]
        if len(terms) == 1:
            return np.abs(np.linalg.eigvals(terms[0])).max(), np.ones(1)
        radii, phases = worst_radius(terms[None], starts=2 * min(len(terms), 6), sweeps=100)
        return radii[0], phases[0]

    @cached_property
    def radius_on_axis(self) -> float:
        """γ₀, the radius on the imaginary axis."""
        return self.radius(0.0)

    @property
    def is_strongly_stable(self) -> bool:
        """Whether the equation is stable whatever its delays."""
        return self.radius_on_axis < 1 - RADIUS_ACCURACY

    @cached_property
    def strong_abscissa(self) -> float:
        """How far right arbitrarily small changes of the delays can move a chain."""
        if self.radius_on_axis == 0:
            return -np.inf
        growth = np.log(self.radius_on_axis)
        near, far = growth / self.delays.max(), growth / self.delays.min()
        if near == far:
            return float(near)

        def excess(line: float) -> float:
            return float(np.log(max(self.radius(line), 1e-300)))

        # Widening step by step avoids the overflow that `far` could cause.
        end = near
        while excess(end) * growth > 0 and abs(end) < abs(far):
            near, end = end, np.sign(far) * min(abs(far), 2 * abs(end))
        if end == near or excess(end) * growth > 0:
            return float(end)
        return float(brentq(excess, near, end, xtol=EPSILON / self.delays.max(), rtol=1e-13))

    def amplification(self, line: float) -> float:
        """A bound on ‖(I − Σ H[k] e^(−s·delays[k]))⁻¹‖ along the line; ∞ left of the chains."""
        if line <= self.abscissa:
            return np.inf
        weights = np.exp(-line * self.delays)
        total = np.linalg.norm(self.H, 2, axis=(1, 2)) @ weights if len(self.H) else 0.0
        if total < 0.8:
            return 1 / (1 - total)
        factors = weights * self._critical_phases(line)
        matrices = np.eye(self.size) - np.tensordot(factors, self.H, 1)
        least = np.linalg.svd(matrices, compute_uv=False).min()
        # The factor covers what lies between the samples.
        return 2 / least if least > 0 else np.inf

    def _critical_phases(self, line: float) -> Array:
        """Values of e^(−iω·delays) among which the equation comes nearest to singular."""
        if self.has_chains and self.powers is not None:
            turns = np.linspace(0, np.pi, 8 * self.powers.max() + 1)
            nearest = np.outer(self._period_roots[0].imag, self.delays)
            return np.exp(-1j * np.vstack([np.outer(turns, self.powers), nearest]))
        omega = np.random.default_rng(0).uniform(0, 1e4 / self.delays.min(), 100)
        phases = np.exp(-1j * np.outer(omega, self.delays))
        return np.vstack([phases, self._worst_case(line)[1]]) if self.has_chains else phases

    def root_guesses(self) -> Array:
        """Points near roots of the rightmost chains."""
        if self.is_periodic:
            return self._period_roots[0]
        omega = np.arange(max(500, 40_000 // self.size**2)) * 0.5 / self.delays.max()
        # Delays that are nearly in a simple ratio reach their worst phases only far up the axis.
        turns = np.round(np.geomspace(1, 1e11, len(omega)))
        aimed = (2 * np.pi * turns - np.angle(self._worst_case(self.abscissa)[1][0])) / self.delays[
            0
        ]
        s = self.abscissa + 1j * np.concatenate([omega, omega * 1009.3, aimed])
        terms = np.tensordot(np.exp(-np.outer(s, self.delays)), self.H, 1)
        return s[np.argsort(np.abs(np.linalg.det(np.eye(self.size) - terms)))[:40]]
