"""Relative degrees: the leading coefficients of an LFT that the data does not need.

In the controller staircase form, the first input drives the first state alone, and the states form
a chain. A row that reads the states then has one leading zero for each step of relative degree, and
a column that feeds them a trailing zero for each state that it skips. The observer form is the
transpose. So 1 / (s² + a s + b) gets three parameters, and a dead time before it no longer trades
off against a zero that is not there.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.linalg import hessenberg

from realize._core.arrays import Array
from realize.fitting._lft._model import STATES, Lft
from realize.fitting._lft._reductions import wald_covariance
from realize.fitting._lft._solution import LftFit
from realize.fitting._policy import LFT_REDUCTIONS as POLICY
from realize.fitting._ranking import Goal


def staircase_fits(fit: LftFit, goal: Goal) -> Iterator[LftFit]:
    """Backward elimination in both forms. It yields each fit that it tries, better or not."""
    for observer in (False, True) if fit.order > 1 else ():
        best = fit.with_lft(_staircase(fit.lft, observer))
        while True:
            for start in _with_another_zero(best, observer, goal):
                yield (trial := start.refine())
                if goal.best([best, trial]) is trial:
                    best = trial
                    break
            else:
                break


def _staircase(lft: Lft, observer: bool) -> Lft:
    """The same model in a staircase form, by an orthogonal change of the states' basis."""
    states, matrix = lft.rows(STATES), lft.matrix.T if observer else lft.matrix
    free, zeros = lft.free.T if observer else lft.free, np.zeros(matrix.shape, bool)
    # The last columns are those of the ports. Without one that feeds the states, a channel does.
    drivers = np.setdiff1d(np.flatnonzero(free[states[0]]), states)
    driver = drivers[min(int(np.searchsorted(drivers, lft.size)), len(drivers) - 1)]
    columns = np.r_[driver, states]
    basis = hessenberg(np.pad(matrix[np.ix_(states, columns)], [(1, 0), (0, 0)]), True)[1][1:, 1:]
    zeros[np.ix_(states, columns)] = np.tri(len(states), len(columns), -1, bool)
    return _with_zeros(lft.in_basis(states, basis, basis.T), zeros.T if observer else zeros)


def _with_zeros(lft: Lft, zeros: Array) -> Lft:
    return replace(lft, matrix=np.where(zeros, 0.0, lft.matrix), zeros=zeros)


def _next_zeros(lft: Lft, observer: bool) -> Iterator[tuple[int, int]]:
    """The first free entry of each row that reads the states, and the last of each such column."""
    states, order = lft.rows(STATES), -1 if observer else 1
    for row in np.setdiff1d(np.arange(lft.matrix.shape[0]), states):
        if len(own := states[lft.free[row, states]][::order]) > 1:
            yield row, own[0]
    for column in np.setdiff1d(np.arange(lft.matrix.shape[1]), states):
        if len(own := states[lft.free[states, column]][::order]) > 1:
            yield own[-1], column


def _with_another_zero(fit: LftFit, observer: bool, goal: Goal) -> Iterator[LftFit]:
    """Starts with one more zero, for the entries whose Wald statistic is lowest."""
    covariance, tests = wald_covariance(fit), []
    for place in _next_zeros(fit.lft, observer):
        for k in np.flatnonzero((np.transpose(fit.places) == place).all(axis=1)):
            tests.append((fit.x[k] ** 2 / covariance[k, k], k, place))
    for loss, k, place in sorted(tests)[: POLICY.tested_blocks]:
        if loss > POLICY.wald_limit * goal.penalty(fit.cost, fit.noise_penalty):
            return
        x = fit.x - covariance[k] * fit.x[k] / covariance[k, k]
        adjusted = fit.finite_at(np.clip(x, fit.box.lower, fit.box.upper)) or fit
        zeros = np.array(fit.lft.zeros)
        zeros[place] = True
        starts = (fit.with_lft(_with_zeros(each.lft, zeros)) for each in (adjusted, fit))
        yield min(starts, key=lambda start: start.objective)
