"""The largest gain that the phases of the delays can give at a fixed frequency."""

import numpy as np
from scipy.optimize import minimize

from realize._core.arrays import Array, chunks
from realize.analysis._transfer import Transfer, largest_gains


class Envelope:
    """The phases are `relations` θ, for any θ. This is a local search from seeded starts."""

    def __init__(self, transfer: Transfer, relations: Array) -> None:
        self.transfer, self.relations = transfer, relations
        self.evaluations = 0

    def __call__(self, omega: Array, level: float) -> Array:
        """At each frequency; only roughly where the gain stays well below `level`."""
        trials = self._trials(12, 400)
        size = len(trials) * (len(self.relations) + self.transfer.shape[0] * self.transfer.shape[1])
        parts = chunks(len(omega), 64 * size)
        found = (self._search(1j * omega[part], trials, 2, level)[0] for part in parts)
        return np.concatenate([np.zeros(0), *found])

    def summit(self, omega: float) -> float:
        """At one frequency, with a wider search and to full accuracy."""
        s = np.array([1j * omega])
        most = int(np.clip(2e5 / self.transfer.cost, 100, 50_000))
        gains, angles = self._search(s, self._trials(min(400, most), most), 16, 0.0)
        if not angles.size or not 0 < gains[0] < np.inf:
            return float(gains[0])

        def descent(theta: Array) -> tuple[float, Array]:
            gain, shares = self.transfer.shares(s, self._factors(theta[None]))
            return -gain[0] / gains[0], shares[0].imag @ self.relations / gains[0]

        options = {"ftol": 1e-15, "gtol": 1e-10, "maxfun": 200}
        best = minimize(descent, angles[0], jac=True, method="L-BFGS-B", options=options)
        return float(gains[0] * max(1.0, -best.fun))

    def _factors(self, angles: Array) -> Array:
        return np.exp(1j * angles @ self.relations.T)

    def _trials(self, least: int, most: int) -> Array:
        free = self.relations.shape[1]
        if not free:
            return np.zeros((1, 0))
        whole = bool((self.relations == np.round(self.relations)).all())
        count = int(np.clip(least * self.relations.max() * (1 if whole else 4), least, most))
        if free == 1 and whole:
            return (np.arange(count)[:, None] + 0.3) * 2 * np.pi / count
        return np.random.default_rng(0).uniform(0, 2000 * np.pi, (count, free))

    def _search(self, s: Array, trials: Array, starts: int, level: float) -> tuple[Array, Array]:
        z = np.tile(self._factors(trials), (len(s), 1))
        gains = largest_gains(self.transfer.values(np.repeat(s, len(trials)), z))
        self.evaluations += len(z)
        ranking = np.argsort(-gains.reshape(len(s), -1), axis=1)[:, :starts]
        starts = ranking.shape[1]
        gains, angles = self._climb(np.repeat(s, starts), trials[ranking.ravel()], level)
        best = gains.reshape(-1, starts).argmax(axis=1) + starts * np.arange(len(s))
        return gains[best], angles[best]

    def _climb(self, s: Array, angles: Array, level: float) -> tuple[Array, Array]:
        gains, turns = self._turns(s, angles)
        pace, active = np.ones(len(s)), np.arange(len(s) if angles.size else 0)
        for _ in range(60):
            if not len(active):
                break
            trial = angles[active] + pace[active, None] * turns[active]
            values, next_turns = self._turns(s[active], trial)
            change = values - gains[active]
            better = change > 0
            won = active[better]
            gains[won], angles[won], turns[won] = values[better], trial[better], next_turns[better]
            pace[active] *= np.where(better, 1.2, 0.3)
            # Far from the level, on either side, the exact height decides nothing.
            needed = np.clip(1e-3 * np.abs(gains[active] - level), 1e-11 * values, 1e-3 * values)
            active = active[np.abs(change) > (needed if level else 1e-8 * values)]
        return gains, angles

    def _turns(self, s: Array, angles: Array) -> tuple[Array, Array]:
        """The gains, and the steps that would line up the share of each phase with the whole."""
        gains, shares = self.transfer.shares(s, self._factors(angles))
        self.evaluations += 4 * len(s)
        slopes, bends = -shares.imag @ self.relations, np.abs(shares) @ self.relations**2
        return gains, slopes / np.where(bends > 0, bends, 1)
