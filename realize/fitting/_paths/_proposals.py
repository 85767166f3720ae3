"""Where a path model's delays and poles are proposed.

The residual is correlated with a bank of sections behind every delay at once, by a non-uniform FFT.
The peaks give new delays, and the best matches a shortlist for `_growth` to select from.
"""

from functools import cached_property

import numpy as np

from realize._core.arrays import Array
from realize._estimation import delay_grid
from realize._estimation.delay_grid import DelayGrid, highest_peaks, peak_position
from realize.fitting._paths._layout import Layout, section_basis
from realize.fitting._paths._solution import PathFit
from realize.fitting._paths._threads import map_entries
from realize.fitting._policy import PATH_PROPOSALS as POLICY
from realize.fitting._problem import Bounds, ResponseProblem


def _bank(omega: Array) -> tuple[Array, Array, Array, int]:
    """Sections that tile the band at every scale, and how many are wide enough to scan with.

    Bands hold equally many samples, so that a logarithmic grid gets a logarithmic bank.
    """
    grid = np.unique(omega)
    lowest = max(grid[grid > 0][0], 1e-9)
    margin, ratio = POLICY.real_pole_margin, POLICY.real_pole_ratio
    count = int(np.log(margin**2 / lowest) / np.log(ratio)) + 2
    reals = np.geomspace(lowest / margin, margin, count)
    sections = [(0, 1.0, 1.0)] + [(1, a, 1.0) for a in reals]
    bands, scanned = 1, 0
    while bands <= min(POLICY.most_bands, max(len(grid) // 2, 1)):
        edges = np.interp(np.linspace(0, len(grid) - 1, 2 * bands + 1), np.arange(len(grid)), grid)
        padded = np.concatenate([[2 * edges[0] - edges[1]], edges, [2 * edges[-1] - edges[-2]]])
        for centre, width in zip(edges, padded[2:] - padded[:-2], strict=True):
            sections.append((2, width, np.hypot(centre, width / 2)))
        scanned = len(sections) if bands <= POLICY.scanned_bands else scanned
        bands *= 2
    orders, widths, centres = np.array(sections).T
    return orders.astype(int), widths, centres, scanned


def _probes(basis: Array) -> Array:
    """One complex function for each section, which with i times itself spans about its terms."""
    return np.conj(basis[:, 0] + 1j * basis[:, 1]).astype(np.complex64)


class TermProposer:
    """Correlates residuals with a fixed bank of sections and with the model's own."""

    def __init__(self, problem: ResponseProblem, target_cost: float) -> None:
        self._problem, self._negligible = problem, POLICY.negligible_echo * target_cost
        *self._bank, self._scanned = _bank(problem.omega)
        self._bank_probes = _probes(section_basis(problem.omega, *self._bank))
        self._scanned_probes = np.ascontiguousarray(self._bank_probes[: self._scanned].T)
        self._squared_weights = (problem.weights**2).astype(np.float32)
        self._bank_norms = self._norms(self._bank_probes)
        # Weak entries and late echoes need the whole band, however little energy its top holds.
        self._resolution = 2 * np.pi / (problem.omega[-1] - problem.omega[0])
        self._grids: dict[Bounds, DelayGrid] = {}

    @cached_property
    def longest_echo(self) -> float:
        return delay_grid.longest_echo(self._problem.omega, self._problem.target, self._negligible)

    @cached_property
    def resolved_delay(self) -> float:
        return delay_grid.resolved_delay(self._problem.omega, self._problem.energy)

    def _norms(self, probes: Array) -> Array:
        """The squared norm of each probe (column) under each entry's weights (row)."""
        return self._squared_weights @ (probes.real**2 + probes.imag**2).T + 1e-30

    def _grid(self, bounds: Bounds) -> DelayGrid:
        if bounds not in self._grids:
            last = bounds[1] if np.isfinite(bounds[1]) else bounds[0] + self.longest_echo
            finest = self._resolution / POLICY.delays_per_period
            step = max(finest, (last - bounds[0]) / POLICY.most_delays)
            self._grids[bounds] = DelayGrid.over(
                self._problem.omega, bounds[0], last, step, rough=True
            )
        return self._grids[bounds]

    def propose(
        self, fit: PathFit, quota: int, bounds: Bounds | None, usable: list[Array]
    ) -> tuple[Layout, Array]:
        """The layout extended by unused sections and delays, and terms that would use them.

        The terms are enough to choose `quota` parameters from. Those of entry e lie behind the
        delays ``usable[e]``, or behind a new one within `bounds` unless that is None.
        """
        shares = (np.abs(fit.residual) ** 2).sum(axis=1) / max(fit.cost, 1e-300)
        wanted = POLICY.least_terms + POLICY.terms_per_parameter * quota * shares
        counts = np.minimum(wanted, POLICY.most_terms).astype(int)
        counts[shares <= POLICY.least_residual / len(shares)] = 0
        problem, layout, probes = self._problem, fit.layout, _probes(fit.tables.sections)
        norms = np.hstack([self._norms(probes), self._bank_norms[:, 1:]])
        grid = None if bounds is None else self._grid(bounds)
        orders = np.concatenate([layout.orders, self._bank[0][1:]])[:, None]

        def shortlist(entry: int) -> Array:
            """Rows of (entry, value of the delay, section, gain). The bank's sections come last."""
            if not (count := counts[entry]):
                return np.zeros((0, 4))
            own, weighted = usable[entry], problem.weights[entry] * fit.residual[entry]
            series = (weighted / (np.sqrt(fit.cost) or 1.0)).astype(np.complex64)
            peaks = POLICY.least_peaks + count // POLICY.terms_per_peak
            new = np.zeros(0) if grid is None else self._new_delays(grid, series, entry, peaks)
            delays = np.concatenate([layout.delays[own], new])
            shifts = [fit.tables.shifts[own], problem.shifts(new)[1:]]
            advanced = (np.concatenate(shifts, dtype=np.complex64).conj() * series).T
            sums = np.concatenate([probes @ advanced, self._bank_probes[1:] @ advanced])
            squares = np.where(orders == 2, np.abs(sums) ** 2 / 2, sums.real**2)
            gains = squares / norms[entry, :, None]
            sections, columns = _picks(gains, len(layout.orders), len(own), count).T
            entries = np.full(len(sections), entry)
            return np.column_stack([entries, delays[columns], sections, gains[sections, columns]])

        rows = np.vstack(map_entries(shortlist, len(counts), 50 * len(problem.omega)))
        return self._numbered_terms(layout, rows, bounds or (0, 0), usable)

    def _new_delays(self, grid: DelayGrid, series: Array, entry: int, count: int) -> Array:
        """Delays at which some wide section of the bank matches the residual best."""
        omega, probes = self._problem.omega, self._bank_probes[: self._scanned]
        sizes = np.abs(grid.sums(self._scanned_probes * series[:, None]))
        discounts = np.where(self._bank[0] == 2, POLICY.resonance_discount, 1)
        sizes /= np.sqrt(self._bank_norms[entry] * discounts)[: self._scanned].astype("f4")
        best = sizes.argmax(axis=1)
        envelope, found = sizes[np.arange(len(best)), best].astype(float) ** 2, []
        for peak in highest_peaks(envelope, count):
            section = best[peak]
            delay = peak_position(grid.delays, envelope, peak)
            if self._bank[0][section] < 2:
                # A real coefficient cannot turn the phase, so the delay has to.
                products = probes[section] * series * np.exp(1j * omega * delay)
                carrier = np.average(omega, weights=np.abs(probes[section] * series) + 1e-300)
                turn = (np.angle(products.sum()) + np.pi / 2) % np.pi - np.pi / 2
                delay -= turn / max(carrier, 1e-12)
            found.append(delay)
        return np.clip(found, grid.delays[0], grid.delays[-1])

    def _numbered_terms(
        self, layout: Layout, shortlist: Array, bounds: Bounds, usable: list[Array]
    ) -> tuple[Layout, Array]:
        """The result of `propose`. Entries that found nearly the same delay share it."""
        times, (entries, values, sections, strengths) = list(layout.delays), shortlist.T
        number = {layout.delays[k]: int(k) for delays in usable for k in delays}
        shareable = np.flatnonzero((layout.bounds == bounds).all(axis=1)).tolist()
        for value in dict.fromkeys(values[np.argsort(-strengths, kind="stable")]):
            if value not in number:
                distances = np.abs(np.array(times)[shareable] - value)
                if distances.size and distances.min() < POLICY.same_delay * self._resolution:
                    number[value] = shareable[distances.argmin()]
                else:
                    number[value] = len(times)
                    shareable.append(len(times))
                    times.append(value)
        new = np.array(times[len(layout.delays) :])
        orders, widths, centres = (array[1:] for array in self._bank)
        extended = layout.extended(orders, widths, centres, new, np.tile(bounds, (len(new), 1)))
        terms = np.column_stack([entries, [number[value] for value in values], sections])
        terms = extended.sorted_terms(terms.astype(int))
        return extended, terms[~np.isin(extended.codes(terms), extended.codes(layout.terms))]


def _picks(gains: Array, known_sections: int, known_delays: int, count: int) -> Array:
    """(section, delay) of about `count` high `gains`, and of the constant behind each delay.

    Known and new sections, behind known and new delays, each get a quarter of the list. Otherwise
    the bank's many similar sections would displace the known ones, which are free.
    """
    quarter, picks = int(np.ceil(count / 4)), []
    for rows in np.split(np.arange(len(gains)), [known_sections]):
        for columns in np.split(np.arange(gains.shape[1]), [known_delays]):
            block = gains[rows][:, columns]
            best = np.argsort(-block, axis=0, kind="stable")[:quarter]
            # Discounting by rank spreads the picks over the delays.
            discounts = np.sqrt(1 + np.arange(len(best)))[:, None]
            order = np.argsort(-np.take_along_axis(block, best, axis=0) / discounts, axis=None)
            rank, column = np.unravel_index(order[:quarter], best.shape)
            picks.append(np.column_stack([rows[best[rank, column]], columns[column]]))
    return np.vstack([*picks, [(0, delay) for delay in range(gains.shape[1])]])
