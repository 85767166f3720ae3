"""Relations between delays, and worst cases over the phases e^(−iω·delay) that they allow."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.linalg.lapack import dgebal
from scipy.sparse.csgraph import connected_components

from realize._core.arrays import Array, chunks
from realize.analysis._tolerances import DELAY_RELATION
from realize.linalg.ranks import RANK_TOLERANCE, is_nilpotent


def integer_ratios(delays: Array, limit: int) -> Array | None:
    """The least whole numbers up to `limit` that are proportional to the delays, if any are."""
    ratios = delays / delays.max()
    candidates = np.arange(1, limit + 1)
    for ratio in ratios:
        scaled = ratio * candidates
        candidates = candidates[np.abs(scaled - np.round(scaled)) <= DELAY_RELATION * scaled]
    return np.round(ratios * candidates[0]).astype(int) if len(candidates) else None


def phase_relations(delays: Array, max_related: float = np.inf) -> Array:
    """A matrix M such that ω·delays comes arbitrarily close to every M θ, modulo 2π.

    More than `max_related` positive delays are taken as unrelated, which allows more phases.
    """
    independent = np.eye(len(delays))[:, delays > 0]
    if not 0 < independent.shape[1] <= max_related:
        return independent
    delays = delays[delays > 0]
    if (whole := integer_ratios(delays, 2000)) is not None:
        return independent @ whole[:, None]
    # Each delay is a rational multiple of a shorter one, of the form a + b − c, or free.
    order, count = np.argsort(delays), len(delays)
    # The extra row stands for a delay of zero.
    lags, rows, free = np.append(0, delays[order]), np.zeros((count + 1, count + 1)), []
    for k in range(1, count + 1):
        scaled = np.outer(lags[k] / lags[1:k], np.arange(1, 101))
        is_whole = np.abs(scaled - np.round(scaled)) <= DELAY_RELATION * scaled
        related = np.argwhere(is_whole & (scaled < 1e4))
        if len(related):
            other = related[0, 0] + 1
            rows[k] = rows[other] * np.round(scaled[tuple(related[0])]) / (related[0, 1] + 1)
        elif (summands := _as_sum(lags[k], lags[:k])) is not None:
            rows[k] = [1, 1, -1] @ rows[summands]
        else:
            rows[k, k] = 1
            free.append(k)
    return independent @ rows[1:][np.argsort(order)][:, free]


def _as_sum(delay: float, known: Array) -> list[int] | None:
    """Indices a, b and c into a sorted list with delay = known[a] + known[b] − known[c]."""
    needed, tolerance = known[:, None] + known - delay, DELAY_RELATION * delay
    places = np.minimum(np.searchsorted(known, needed - tolerance), len(known) - 1)
    found = np.argwhere(np.abs(known[places] - needed) <= tolerance)
    return [*found[0], places[tuple(found[0])]] if len(found) else None


def companion(terms: Array, powers: Array) -> Array:
    """The block companion C with det(I − z C) = det(I − Σ terms[..., k, :, :] z^powers[k])."""
    q, size = terms.shape[-1], terms.shape[-1] * int(powers.max())
    lifted = np.zeros((*terms.shape[:-3], size, size), dtype=terms.dtype)
    lifted[...] = np.eye(size, k=-q)
    for k, power in enumerate(powers):
        lifted[..., :q, (power - 1) * q : power * q] += terms[..., k, :, :]
    return lifted


def worst_radius(terms: Array, *, starts: int, sweeps: int) -> tuple[Array, Array]:
    """For each i, the largest spectral radius of Σ terms[i, k] z[k] over |z[k]| = 1, and that z.

    The phases z put the dominant eigenvalue on the positive real axis. For matrices this is a local
    search from several seeded starts.
    """
    count, delays, q = terms.shape[:3]
    if q == 1:
        return np.abs(terms[..., 0, 0]).sum(axis=1), np.exp(-1j * np.angle(terms[..., 0, 0]))
    trials = np.random.default_rng(0).uniform(0, 2 * np.pi, (4 * starts, delays))
    if delays < 3:
        trials = np.outer(np.arange(4 * starts) * np.pi / (2 * starts), np.arange(float(delays)))
    radii, phases = np.empty(count), np.empty((count, delays), dtype=complex)
    for part in chunks(count, 4 * starts * delays * q * q):
        sums = np.einsum("tk,ikab->itab", np.exp(1j * trials), terms[part])
        ranking = np.argsort(-np.abs(np.linalg.eigvals(sums)).max(axis=2), axis=1)[:, :starts]
        radius = partial(_dominant_eigenvalue, np.repeat(terms[part], starts, axis=0))
        values, angles = ascend_phases(radius, trials[ranking.ravel()], starts, sweeps, growth=1.3)
        radii[part], phases[part] = values, np.exp(1j * angles)
    return radii, phases


def _dominant_eigenvalue(terms: Array, picked: Array, angles: Array) -> tuple[Array, Array, Array]:
    """Its modulus, the angles that make it positive, and the steps that align each term with it."""
    turned = terms[picked] * np.exp(1j * angles)[..., None, None]
    values, vectors = np.linalg.eig(turned.sum(axis=1))
    items, top = np.arange(len(turned)), np.abs(values).argmax(axis=1)
    left, right = np.linalg.pinv(vectors)[items, top], vectors[items, :, top]
    direction = np.angle(values[items, top])[:, None]
    contributions = np.einsum("ia,ikab,ib->ik", left, turned, right) * np.exp(-1j * direction)
    return np.abs(values[items, top]), angles - direction, -np.angle(contributions)


def ascend_phases(
    objective: Callable[[Array, Array], tuple[Array, Array, Array]],
    angles: Array,
    starts: int,
    sweeps: int,
    *,
    growth: float,
    tolerance: Callable[[Array, Array], Array] = lambda best, latest: 1e-14 * latest,
) -> tuple[Array, Array]:
    """The best maximum, and its angles, of the ascents from every `starts` rows of `angles`.

    ``objective(rows, angles)`` returns the values, equivalent angles and uphill steps for these
    rows. A row's step length grows by `growth` on success and shrinks on failure. The row stops
    once its value changes by at most ``tolerance(best, latest)``.
    """
    lengths, active = np.ones(len(angles)), np.arange(len(angles))
    best, angles, steps = objective(active, angles)
    for _ in range(sweeps):
        trial = angles[active] + lengths[active, None] * steps[active]
        values, trial, next_steps = objective(active, trial)
        change = values - best[active]
        better = change > 0
        moved = active[better]
        best[moved], angles[moved], steps[moved] = values[better], trial[better], next_steps[better]
        lengths[active] *= np.where(better, growth, 0.3)
        active = active[np.abs(change) > tolerance(best[active], values)]
        if not len(active):
            break
    winners = best.reshape(-1, starts).argmax(axis=1) + np.arange(0, len(best), starts)
    return best[winners], angles[winners]


def generic_phases(delays: Array) -> Array:
    """Three values of e^(−iω·delays), at frequencies where nothing cancels by chance."""
    longest = delays.max(initial=0.0) or 1.0
    return np.exp(-1j * np.outer([1.9318, 47.713, 1013.57], delays / longest))


def is_nilpotent_sum(terms: Array, phases: Array) -> bool:
    """Whether Σ phases[i, k] terms[k] is nilpotent for every i."""
    links = np.abs(terms).sum(axis=0)
    count, labels = connected_components(links > 0, connection="strong")
    # Only cycles of the graph matter. Each is judged in its own units, whatever the others are.
    for label in range(count):
        members = np.flatnonzero(labels == label)
        cycle = terms[:, members[:, None], members]
        if len(members) > 1:
            scales = dgebal(links[np.ix_(members, members)], scale=1)[3]
            cycle = cycle * scales / scales[:, None]
        threshold = 10 * RANK_TOLERANCE * np.abs(cycle).max()
        if not all(is_nilpotent(total, threshold) for total in np.tensordot(phases, cycle, 1)):
            return False
    return True
