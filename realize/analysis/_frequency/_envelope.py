"""The largest gain that the phases of the delays can give at a fixed frequency.

This envelope bounds the gain and has none of its ripple, so a coarse grid resolves it.
"""

import numpy as np
from scipy.optimize import minimize

from realize._core.arrays import Array, chunks
from realize.analysis._frequency._transfer import Transfer, largest_gains
from realize.analysis._structure._phases import ascend_phases


class PhaseEnvelope:
    """max ‖H(iω, z)‖ over z = exp(i `relations` θ), by a local search from seeded starts."""

    def __init__(self, transfer: Transfer, relations: Array) -> None:
        self.transfer, self.relations = transfer, relations
        self.evaluations = 0

    def __call__(self, omega: Array, level: float) -> Array:
        """The envelope at each frequency; only roughly where it is far from `level`."""
        trials = self._trials(12, 400)
        parts = chunks(len(omega), 64 * len(trials) * self.transfer.elements)
        found = (self._search(1j * omega[part], trials, 2, level)[0] for part in parts)
        return np.concatenate([np.zeros(0), *found])

    def worst_factors(self, omega: Array, effort: int) -> tuple[Array, Array]:
        """The envelope, finest near 1, and the z that give it. `effort` multiplies the starts."""
        trials = self._trials(12 * effort, 400 * effort)
        gains, angles = self._search(1j * omega, trials, 2 * effort, 1.0)
        return gains, self._factors(angles)

    def maximum(self, omega: float) -> float:
        """The envelope at one frequency, from a wider search and to full accuracy."""
        s = np.array([1j * omega])
        most = int(np.clip(2e5 / self.transfer.cost, 100, 50_000))
        gains, angles = self._search(s, self._trials(min(400, most), most), 16, 0.0)
        if not angles.size or not 0 < gains[0] < np.inf:
            return float(gains[0])

        def negative_gain(theta: Array) -> tuple[float, Array]:
            gain, shares = self.transfer.gain_sensitivities(s, self._factors(theta[None]))
            return -gain[0] / gains[0], shares[0].imag @ self.relations / gains[0]

        options = {"ftol": 1e-15, "gtol": 1e-10, "maxfun": 200}
        best = minimize(negative_gain, angles[0], jac=True, method="L-BFGS-B", options=options)
        return float(gains[0] * max(1.0, -best.fun))

    def _factors(self, angles: Array) -> Array:
        return np.exp(1j * angles @ self.relations.T)

    def _trials(self, fewest: int, most: int) -> Array:
        """Rows of angles θ to start from: a grid for one common step, and else seeded draws."""
        free = self.relations.shape[1]
        if not free:
            return np.zeros((1, 0))
        whole = bool((self.relations == np.round(self.relations)).all())
        count = int(np.clip(fewest * self.relations.max() * (1 if whole else 4), fewest, most))
        if free == 1 and whole:
            return (np.arange(count)[:, None] + 0.3) * 2 * np.pi / count
        return np.random.default_rng(0).uniform(0, 2000 * np.pi, (count, free))

    def _search(self, s: Array, trials: Array, starts: int, level: float) -> tuple[Array, Array]:
        """For each s the best gain and its θ, by ascents from the best `starts` of the trials."""
        z = np.tile(self._factors(trials), (len(s), 1))
        gains = largest_gains(self.transfer.values(np.repeat(s, len(trials)), z))
        self.evaluations += len(z)
        ranking = np.argsort(-gains.reshape(len(s), -1), axis=1)[:, :starts]
        starts = ranking.shape[1]
        gains, angles = self._ascend(np.repeat(s, starts), trials[ranking.ravel()], level)
        best = gains.reshape(-1, starts).argmax(axis=1) + starts * np.arange(len(s))
        return gains[best], angles[best]

    def _ascend(self, s: Array, angles: Array, level: float) -> tuple[Array, Array]:
        def objective(rows: Array, angles: Array) -> tuple[Array, Array, Array]:
            # The steps align the contribution of each phase with the whole.
            gains, shares = self.transfer.gain_sensitivities(s[rows], self._factors(angles))
            self.evaluations += 4 * len(rows)
            slopes, curvatures = -shares.imag @ self.relations, np.abs(shares) @ self.relations**2
            return gains, angles, slopes / np.where(curvatures > 0, curvatures, 1)

        def tolerance(best: Array, latest: Array) -> Array:
            # Far from the level, on either side, the exact height decides nothing.
            scaled = np.clip(1e-3 * np.abs(best - level), 1e-11 * latest, 1e-3 * latest)
            return scaled if level else 1e-8 * latest

        sweeps = 60 if angles.size else 0
        return ascend_phases(objective, angles, sweeps, growth=1.2, tolerance=tolerance)
