"""Simpler LFTs with nearly the response of a fit. Each is a start for a refinement."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations, combinations_with_replacement

import numpy as np
from scipy.linalg import orth, schur

from realize._core.arrays import Array
from realize._estimation.selection import bic_penalty
from realize.fitting._lft._model import STATES, Lft
from realize.fitting._lft._solution import LftFit
from realize.fitting._policy import LFT_REDUCTIONS as POLICY


def without_a_delay(fit: LftFit) -> Iterator[Lft]:
    lft = fit.lft
    return (lft.without(lft.rows(delay)) for delay in range(len(lft.delays)))


def with_a_delay_replaced(fit: LftFit) -> Iterator[Lft]:
    """A short delay as none or as a lag, two close ones as one, and a sum as two in series."""
    lft, times = fit.lft, fit.lft.delays * fit.problem.typical_omega
    for k in np.flatnonzero(
        lft.dead_times * fit.problem.typical_omega < POLICY.short_delay
    ).tolist():
        times_left, masks = (np.delete(x, k, 0) for x in (lft.dead_times, lft.delayed_entries))
        yield replace(lft, dead_times=times_left, delayed_entries=masks)
    for k in np.flatnonzero(times < POLICY.short_delay).tolist():
        channels = lft.rows(k)
        yield lft.residualized(channels, 1.0)
        if len(channels) == 1 and times[k] > POLICY.shortest_lag:
            # e^(sτ) ≈ 1 + sτ.
            matrix = lft.matrix.copy()
            matrix[channels, channels] -= 1
            matrix[channels] /= lft.delays[k]
            model = _merged(replace(lft, matrix=matrix), k, STATES)
            yield model.with_blocks([*model.blocks, (STATES, STATES)])
    for j, k in combinations(range(len(times)), 2):
        if abs(times[j] - times[k]) < POLICY.same_delay:
            yield _merged(lft, k, j)
    for k in range(len(times)):
        for i, j in combinations_with_replacement([i for i in range(len(times)) if i != k], 2):
            if abs(times[i] + times[j] - times[k]) < POLICY.same_delay:
                yield _in_series(lft, k, i, j)


def in_parallel(lft: Lft) -> Iterator[Lft]:
    """For two delays in series, models in which one of them is their sum and bypasses the other."""
    for second, first in lft.series_blocks:
        yield _bypassing(lft, second, first)
        yield _transposed(_bypassing(_transposed(lft), first, second))


def _bypassing(lft: Lft, second: int, first: int) -> Lft:
    """With the delay `second` longer by `first`, and reading what that reads."""
    matrix, pattern, delays = lft.matrix.copy(), lft.pattern.copy(), lft.delays.copy()
    rows, between = lft.rows(second), lft.rows(first)
    matrix[rows] = lft.matrix[np.ix_(rows, between)] @ lft.matrix[between]
    pattern[second] = pattern[first]
    delays[second] += delays[first]
    return replace(lft, matrix=matrix, pattern=pattern, delays=delays).without(np.zeros(0, int))


def _transposed(lft: Lft) -> Lft:
    """The dual of all but the dead times."""
    return replace(lft, matrix=lft.matrix.T.copy(), pattern=lft.pattern.T.copy())


def with_a_dead_time(lft: Lft) -> Lft | None:
    """The same response with a dead time, if there is a delay that every signal passes once."""
    for k in () if len(lft.dead_times) else range(len(lft.delays)):
        if not lft.is_in_loop(k) and not lft.without(lft.rows(k)).blocks:
            model = lft.residualized(lft.rows(k), 1.0).behind_dead_time(lft.delays[k])
            if model.parameter_count <= lft.parameter_count:
                return model
    return None


def _merged(lft: Lft, group: int, into: int) -> Lft:
    """The variables of `group` moved into another group, which takes over its blocks."""
    pattern = lft.pattern.copy()
    pattern[into] |= pattern[group]
    pattern[:, into] |= pattern[:, group]
    groups = np.where(lft.groups == group, into, lft.groups)
    return replace(lft, groups=groups, pattern=pattern).sorted().without(np.zeros(0, int))


def _in_series(lft: Lft, delay: int, first: int, second: int) -> Lft:
    """The channels of `delay` led through the delay `first`, and then through `second`."""
    columns = np.arange(lft.matrix.shape[1])
    model = lft.with_variables(first, columns, lft.matrix[lft.rows(delay)])
    old, new = model.rows(delay), model.rows(first)[lft.ranks[first] :]
    matrix, pattern = model.matrix.copy(), model.pattern.copy()
    matrix[old], pattern[first] = 0, pattern[first] | pattern[delay]
    pattern[delay] = False
    matrix[old, new] = pattern[delay, first] = True
    return _merged(replace(model, matrix=matrix, pattern=pattern), delay, second)


def without_a_state(fit: LftFit) -> Iterator[Lft]:
    """The balanced truncation of one state, and the residualization of the fastest poles."""
    lft, states = fit.lft, fit.lft.rows(STATES)
    if not len(states):
        return
    dynamics = lft.matrix[np.ix_(states, states)]
    if (fastest := np.abs(np.linalg.eigvals(dynamics)).max()) > POLICY.fast_pole:
        _, basis, slow = schur(dynamics, sort=lambda re, im: np.hypot(re, im) < 0.999 * fastest)
        yield lft.in_basis(states, basis, basis.T).residualized(states[slow:], 0)
    yield _truncated(fit, STATES)


def with_poles_reflected(lft: Lft) -> Iterator[Lft]:
    """The model with −s for s in its unstable states.

    That keeps their gain, and adds the lag of an all-pass, which a dead time may give back.
    """
    if not len(states := lft.rows(STATES)):
        return
    triangular, basis, count = schur(lft.matrix[np.ix_(states, states)], sort="rhp")
    if count:
        matrix = lft.in_basis(states, basis, basis.T).matrix
        matrix[states[:count]] *= -1
        yield (model := replace(lft, matrix=matrix))
        lag = 2 * np.trace(np.linalg.pinv(triangular[:count, :count]))
        if (lft.dead_times > lag).any():
            yield replace(model, dead_times=np.maximum(lft.dead_times - lag, 0))


def without_a_channel(fit: LftFit) -> Iterator[Lft]:
    return (_truncated(fit, delay) for delay, rank in enumerate(fit.lft.ranks) if rank > 1)


def _truncated(fit: LftFit, group: int) -> Lft:
    """Balanced truncation of one variable of a group, with Gramians summed over the samples."""
    lft, variables = fit.lft, fit.lft.rows(group)
    weight = (fit.problem.weights**2).mean(axis=0) ** 0.25
    reachable, observable = (
        np.linalg.qr((factor[variables] * weight).reshape(len(variables), -1).view(float).T).R.T
        for factor in (fit.right, fit.left)
    )
    u, hankel, vh = np.linalg.svd(observable.T @ reachable)
    scale = 1 / np.sqrt(np.maximum(hankel, 1e-14 * hankel[0] + 1e-300))
    basis, inverse = reachable @ vh.T * scale, (observable @ u * scale).T
    return lft.in_basis(variables, basis, inverse).without(variables[-1:])


def _changes_of_basis(fit: LftFit) -> Array:
    """Directions of `x`, as rows, that add one variable to another of its group, or scale it."""
    lft = fit.lft
    first, second = np.nonzero(lft.groups == lft.groups[:, None])
    changes, each = np.zeros((len(first), *lft.matrix.shape)), np.arange(len(first))
    changes[each, first] = lft.matrix[second]
    changes[each, :, second] -= lft.matrix[:, first].T
    directions = np.pad(changes[:, *fit.places], [(0, 0), (0, len(fit.bounds))])
    changes[:, *fit.places] = 0
    return directions[~changes.any(axis=(1, 2))]


def wald_covariance(fit: LftFit) -> Array:
    """(JᵀJ)⁻¹ with the bases held, since a change of basis could shrink any block at no cost."""
    JtJ, variance = fit.normal_equations()[0], fit.cost / fit.problem.observations
    scale = np.sqrt(np.diag(JtJ))
    held = scale[:, None] * orth(np.nan_to_num(_changes_of_basis(fit) * scale).T)
    JtJ = JtJ + held @ held.T
    ridge = POLICY.wald_ridge * np.diag(JtJ) + POLICY.wald_prior * variance + 1e-300
    is_fixed = fit.box.lower == fit.box.upper
    return np.linalg.inv(JtJ + np.diag(np.where(is_fixed, 1e20 * ridge, ridge)))


def without_a_block(fit: LftFit) -> Iterator[Lft]:
    """Models without each of the blocks whose Wald statistic is lowest."""
    lft, problem, (rows, columns) = fit.lft, fit.problem, np.nonzero(fit.lft.free)
    places = rows, columns
    full = LftFit(problem, lft, fit.bounds, places)
    covariance, variance = wald_covariance(full), fit.cost / problem.observations
    fed, read = (groups[place] for groups, place in zip(lft.axis_groups, places, strict=True))
    tests: list[tuple[float, tuple[int, int], Array]] = []
    for block in lft.blocks:
        if block != (STATES, STATES):
            own = np.flatnonzero((fed == block[0]) & (read == block[1]))
            multipliers = np.linalg.lstsq(covariance[np.ix_(own, own)], full.x[own])[0]
            loss = float(full.x[own] @ multipliers) / len(own)
            tests.append((loss, block, full.x - covariance[:, own] @ multipliers))
    limit = POLICY.wald_limit * bic_penalty(problem.observations) * variance
    for loss, block, x in sorted(tests, key=lambda test: test[0])[: POLICY.tested_blocks]:
        if loss > limit:
            return
        # The other parameters make up for the block, if the linearization holds that far.
        rest = [other for other in lft.blocks if other != block]
        adjusted = full.finite_at(np.clip(x, full.box.lower, full.box.upper)) or fit
        starts = (fit.with_lft(each.lft.with_blocks(rest)) for each in (adjusted, fit))
        best = min(starts, key=lambda start: start.objective).lft
        yield best.without(np.zeros(0, int))
