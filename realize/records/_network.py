"""All outputs of any structured model, fitted to the records at once."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from realize._core.arrays import Array, chunks
from realize._estimation.ar_noise import ARNoise
from realize._estimation.covariance import spectral_standard_errors
from realize._estimation.gauss_newton import Box, minimize
from realize.records._convolution import INSTANT, Convolution
from realize.records._frame import Frame, Regression
from realize.records._study import spans_of
from realize.records._system import System

# What the past leaves in a record spans fewer dimensions than its cells.
_PAST_RIDGE = 1e-10


@dataclass(frozen=True)
class _Solved:
    """At each s: the terms, and the factors of dH = left · d[[−K, B], [C, D]] · right."""

    s: Array
    terms: Array
    left: Array
    right: Array
    response: Array


def _solved(system: System, s: Array) -> _Solved:
    n, terms, (_, rows, columns) = system.size, system.terms(s), system.matrices.shape
    left = np.tile(np.eye(rows, dtype=complex)[n:], (len(s), 1, 1))
    right = np.tile(np.eye(columns, dtype=complex)[:, n:], (len(s), 1, 1))
    response = np.empty((len(s), rows - n, columns - n), dtype=complex)
    for part in chunks(len(s), rows * columns):
        M = np.tensordot(terms[part], system.matrices, 1)
        inverse = -np.linalg.inv(M[:, :n, :n])
        left[part, :, :n] = np.einsum("fok,fkj->foj", M[:, n:, :n], inverse)
        right[part, :n] = np.einsum("fjk,fki->fji", inverse, M[:, :n, n:])
        response[part] = np.einsum("fok,fki->foi", M[:, n:], right[part])
    return _Solved(s, terms, left, right, response)


class Network:
    """The best offsets and earlier inputs for `system`, with one of `frames` for each output."""

    def __init__(
        self, system: System, frames: Sequence[Frame], grids: Sequence[Convolution]
    ) -> None:
        self.system, self.frames, self.grids = system, tuple(frames), grids
        frame, study = frames[0], frames[0].study
        self._instant = _solved(system, np.array([INSTANT / study.dt + 0j]))
        self._solved = [_solved(system, grid.s) for grid in grids]
        self._unknown = [k for k in range(len(grids)) if frame.has_unknown_state(k)]
        forced, pasts = [], []
        for k, (grid, solved) in enumerate(zip(grids, self._solved, strict=True)):
            spectra, jumps = grid.inputs(frame.start)
            outputs = np.einsum("foi,fi->of", solved.response, spectra)
            at_once = self._instant.response[0].real @ jumps.T
            forced.append(np.array([grid.sampled(each) for each in outputs]) + at_once)
            entries = solved.response.transpose(1, 2, 0) if k in self._unknown else None
            pasts.append(
                [np.zeros((0, len(jumps)))] * len(frames)
                if entries is None
                else [np.vstack([grid.echoes(entry) for entry in row]) for row in entries]
            )
        self._forced = np.hstack(forced)
        self._pasts = [block_diag(*own) for own in zip(*pasts, strict=True)]
        baselines = block_diag(*(each.fixed[1:] for each in frames))
        self.regression = Regression(
            np.vstack([baselines, self._weighted(self._pasts)]), _PAST_RIDGE
        )
        target = np.concatenate([each.fixed[0] for each in frames])
        target = target - self._weighted(self._forced[:, None])[0]
        solution = self.regression.solve(target)
        self.innovations = target - solution @ self.regression.basis
        self.objective = float(self.innovations @ self.innovations)
        self.baselines = [solution[span] for span in spans_of([len(f.baseline) for f in frames])]
        self._history = solution[len(baselines) :]

    def _weighted(self, rows: Sequence[Array] | Array) -> Array:
        """From rows for each output to rows for all."""
        return np.hstack([f.weighted(own) for f, own in zip(self.frames, rows, strict=True)])

    def _changes(self, solved: _Solved, inputs: Array) -> Iterator[Array]:
        """The derivative of the outputs by each of x, with shape (outputs, len(inputs))."""
        system, left = self.system, solved.left.transpose(2, 1, 0)
        right = np.einsum("fji,fi->jf", solved.right, inputs)
        for k, i, j in np.argwhere(system.free):
            yield left[i] * (solved.terms[:, k] * right[j])
        for slopes in system.term_slopes(solved.s).transpose(2, 1, 0):
            used = np.flatnonzero(slopes.any(axis=1))
            moved = sum((slopes[k] * (system.matrices[k] @ right) for k in used), 0 * left[:, 0])
            yield np.einsum(
                "iof,if->of",
                np.broadcast_to(left, (*left.shape[:2], len(inputs))),
                moved + 0 * right[0],
            )

    def _slopes(self) -> Array:
        parts, history = [], self._history
        for k, (grid, solved) in enumerate(zip(self.grids, self._solved, strict=True)):
            spectra, jumps = grid.inputs(self.frames[0].start)
            if k in self._unknown:
                own, history = np.split(history, [jumps.shape[1] * grid.past_cells])
                spectra = spectra + grid.past_spectrum(own.reshape(-1, grid.past_cells))
            pairs = zip(
                self._changes(solved, spectra), self._changes(self._instant, jumps), strict=True
            )
            parts.append(
                [np.array([grid.sampled(row) for row in slow]) + fast.real for slow, fast in pairs]
            )
        return self._weighted(np.concatenate(parts, axis=2).transpose(1, 0, 2))

    def normal_equations(self) -> tuple[Array, Array]:
        rows = self.regression.remainder(self._slopes())
        return rows @ rows.T, rows @ self.innovations

    def tried(self, system: System) -> "Network | None":
        """The same frames for another system; None if its response overflows."""
        try:
            with np.errstate(all="ignore"):
                network = Network(system, self.frames, self.grids)
        except np.linalg.LinAlgError:
            return None
        return network if np.isfinite(network.objective) else None

    def refined(self, iterations: int, gain: float) -> "Network":
        """Descend until a step gains less than `gain` in χ²."""
        system, x = self.system, self.system.x
        entries = np.full(len(x) - len(system.p), np.inf)
        lower, upper = (
            np.append(-entries, system.bounds[:, 0]),
            np.append(entries, system.bounds[:, 1]),
        )
        reach = np.append(
            entries, 0.2 * np.abs(system.p) + self.frames[0].study.dt * (system.p == 0)
        )
        box, ftol = (
            Box(np.clip(x, lower, upper), lower, upper, reach),
            gain / len(self.innovations),
        )
        with np.errstate(all="ignore"):
            return minimize(
                self,
                lambda x: self.tried(system.moved(x)),
                box,
                iterations=iterations,
                ftol=ftol,
            ).point

    def read_out(self) -> "Network":
        """With the best C and D for the other entries, which is a linear problem."""
        system, free = self.system, self.system.free.copy()
        free[:, : system.size] = False
        linear = replace(system, free=free, bounds=np.column_stack([system.p, system.p]))
        solved = Network(linear, self.frames, self.grids).refined(2, 1.0).system
        return Network(replace(system, matrices=solved.matrices), self.frames, self.grids)

    def recoloured(self) -> "Network":
        """Weighted by the spectra of its own residuals."""
        frames = [replace(f, colours=c) for f, c in zip(self.frames, self.colours, strict=True)]
        return Network(self.system, frames, self.grids)

    @cached_property
    def residuals(self) -> list[Array]:
        """For each output, on all samples of the study."""
        parts = zip(self.frames, self._forced, self.baselines, self._pasts, strict=True)
        return [f.centred - y - b @ f.baseline - self._history @ past for f, y, b, past in parts]

    @cached_property
    def colours(self) -> list[tuple[ARNoise, ...]]:
        return [f.colours_of(each) for f, each in zip(self.frames, self.residuals, strict=True)]

    @cached_property
    def error(self) -> float:
        errors = [f.error(each) for f, each in zip(self.frames, self.residuals, strict=True)]
        return float(np.sqrt(np.mean(np.square(errors))))

    @property
    def initial_values(self) -> float:
        """The number of dimensions that the earlier inputs add to the regression."""
        return float(np.sum(self.regression.orthonormal() ** 2)) - sum(map(len, self.baselines))

    def parameter_errors(self) -> Array:
        """The standard errors of the system's `p`."""
        system, errors = self.system, np.zeros(len(self.system.p))
        free = system.bounds[:, 0] < system.bounds[:, 1]
        if free.any():
            rows = self._slopes()
            rows = np.vstack([rows[len(rows) - len(free) :][free], rows[: len(rows) - len(free)]])
            spans = spans_of([span.stop - span.start for f in self.frames for span in f.spans])
            jacobian = np.vstack([rows, self.regression.basis])
            errors[free] = spectral_standard_errors(
                jacobian, self.innovations, spans, range(free.sum())
            )
        return errors
