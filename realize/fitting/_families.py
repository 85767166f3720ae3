"""Which families of models are fitted for a request, in what order, and up to what size."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from realize._core.arrays import Array
from realize.fitting._candidate import Candidate
from realize.fitting._matrices._proposals import parameter_starts
from realize.fitting._matrices._search import MatrixSearch
from realize.fitting._matrices._solution import MatrixFit
from realize.fitting._paths._search import PathSearch
from realize.fitting._paths._solution import PathFit
from realize.fitting._paths._vector_fitting import vector_fits
from realize.fitting._policy import FAMILY, NOISE, QUOTIENTS
from realize.fitting._problem import ResponseProblem
from realize.fitting._quotients._combination import EntrywiseFit, common_denominator_fits
from realize.fitting._quotients._search import EntrySearch, kinds_of, shows_loop
from realize.fitting._quotients._solution import Kind, QuotientFit
from realize.fitting._ranking import CandidateT, Front, Goal, cost_ratio
from realize.models import Structure, structures

logger = logging.getLogger(__name__)

PATH_STRUCTURES = ("auto", "rational", "dead_time", "paths")


@dataclass
class CandidatePool:
    """Collects candidates: each `add` method fits some and appends them.

    `candidates` are those that may win. `tried` also has those of too high an order, the
    `unreliable` ones, and path models that were outgrown. Cheap families go first, and their best
    model bounds the size of the others.
    """

    problem: ResponseProblem
    goal: Goal
    candidates: list[Candidate] = field(default_factory=list)
    tried: list[Candidate] = field(default_factory=list)
    unreliable: list[Candidate] = field(default_factory=list)
    _front: Front = field(default_factory=list)

    def add_families(self) -> None:
        """Fit every family that can give the structure that the goal names."""
        name = self.goal.structure
        if isinstance(name, Structure):
            self._add_structure(name)
            return
        kinds = kinds_of(name, self.goal.delays)
        if name not in PATH_STRUCTURES:
            self._add_quotients(kinds, required=True)
            return
        # Quotients are quicker than paths for one entry, and slower for several.
        if self.problem.entries == 1:
            self._add_quotients(kinds, required=False)
            self.add_paths(name)
        else:
            paths = self.add_paths(name)
            if kinds and self._may_suit_quotients(kinds, paths):
                self._add_quotients(kinds, required=False)
        self._drop_unreliable()
        self._add_minimal_rational()

    def _add(self, fits: Sequence[CandidateT]) -> list[CandidateT]:
        """Record `fits`, and return those that may win."""
        admitted = [fit for fit in fits if self.goal.order is None or fit.order <= self.goal.order]
        self.tried += fits
        self.candidates += admitted
        self._front += [(fit.parameter_count, fit.cost) for fit in fits]
        for fit in fits:
            logger.debug("Candidate: %s", fit)
        return admitted

    @property
    def _size_bound(self) -> float:
        return self.goal.size_bound(self.candidates)

    def _drop_unreliable(self) -> None:
        """Drop the models whose leave-one-out cost discredits them, if another is clearly safer."""
        if len(self.candidates) < 2 or self.goal.order is not None:
            return
        safest = min(fit.leave_one_out_cost for fit in self.candidates)
        limit = max(NOISE.unreliable * safest, self.goal.target_cost)
        self.unreliable = [
            fit
            for fit in self.candidates
            if fit.leave_one_out_cost > max(NOISE.unreliable * fit.expected_cost, limit)
        ]
        self.candidates = [fit for fit in self.candidates if fit not in self.unreliable]

    # Paths.

    def add_paths(self, name: str) -> list[PathFit]:
        """Path models of this structure: for "auto", with delays and then with none."""
        delays, fits, with_delays = self.goal.delays, [], Front()
        if name != "rational" and delays != ():
            search = self._path_search("paths" if name == "auto" else name, [])
            fits += self._add([search.run()])
            self._front += (with_delays := search.history)
            self.tried += search.outgrown
        if name == "rational" or delays == () or (name == "auto" and delays is None):
            search = self._path_search("rational", with_delays)
            fits += self._add([grown := search.run()])
            self._front += search.history
            self.tried += search.outgrown
            if (start := self._vector_fitting_start(grown)) is not None:
                fits += self._add([search.run(start.layout)])
        return fits

    def _path_search(self, name: str, rival: Front) -> PathSearch:
        logger.info("Growing a %s model", name)
        problem, bound = self.problem, self._size_bound
        # Pruning takes back some of what growth adds.
        room = FAMILY.path_overshoot * bound + FAMILY.path_overshoot_per_entry * problem.entries
        limit = int(min(self.goal.size_limit(problem), room))
        return PathSearch(problem, self.goal, name, limit, bound, partial(_is_far_behind, rival))

    def _vector_fitting_start(self, grown: PathFit) -> PathFit | None:
        """A rational model whose poles serve all entries, where grown ones may serve only a few."""
        if self.goal.order is not None or grown.cost <= NOISE.exact_cost:
            return None
        leader, poles = self.goal.best(self.candidates), grown.order / min(self.problem.shape)
        if leader is not grown and not leader.excess_variance:
            return None
        shares = np.linspace(*FAMILY.restart_orders) if leader.excess_variance else [1.0]
        orders = sorted({int(share * poles) + FAMILY.spare_poles for share in shares})
        starts = vector_fits(self.problem, orders, self.goal.stable, grown.next_ridge)
        return min(starts, key=lambda start: start.bic_per_observation, default=None)

    # Quotients.

    def _may_suit_quotients(self, kinds: list[Kind], paths: list[PathFit]) -> bool:
        """Whether the path model is small, or quotients do well on its largest entry."""
        if self.problem.entries > FAMILY.dense_entries:
            return False
        if not paths:
            return True
        leader = self.goal.best(paths)
        sizes = [len(entry.coefficients) for entry in leader.entries]
        if leader.leaves_only_noise and max(sizes) <= FAMILY.small_entry:
            return True
        # A quotient that fits the whole band fits a part of it too.
        part = self.problem.entry(int(np.argmax(sizes))).strongest_band(FAMILY.trial_samples)
        search = EntrySearch(part, replace(self.goal.for_part(), tol=None), has_rival=True)
        # The last kind has the others as special cases. Order 0 says too little.
        return any(
            fit.leaves_only_noise or cost_ratio(fit, search.rival_front) < FAMILY.trial_ratio
            for fit in search.of_kind(kinds[-1], QUOTIENTS.low_order)[1:]
        )

    def _add_quotients(self, kinds: list[Kind], *, required: bool) -> None:
        """Quotients for the strongest entry; if they do well, matrix loops and the other entries.

        Unless they are `required`, a search ends once it is losing to a small path model.
        """
        if not kinds:
            return
        logger.info("Fitting quotients")
        is_single, (strongest, *others) = self.problem.entries == 1, self.problem.ranked_entries()
        part = self.problem if is_single else self.problem.entry(strongest)
        search = EntrySearch(part, self.goal if is_single else self.goal.for_part(), not required)
        found = search.run(kinds)
        if is_single:
            self._add(found)
            self._front += search.rival_front
        if not found:
            return
        best = search.goal.best(found)
        beats_equal_paths = any(cost_ratio(fit, search.rival_front) < 1 for fit in found)
        hints_at_loop = is_single and shows_loop(found) and beats_equal_paths
        if required or hints_at_loop or (best.form.loops and search.beats_rival(best)):
            loops = self._add_matrix_loops([fit for fit in found if fit.form.loops])
            leader = self.goal.best(self.candidates) if loops else None
            if leader is not None and leader in loops and leader.leaves_only_noise:
                return
        if not is_single and (required or self._explains_entry(best, search)):
            self._add_other_entries(kinds, strongest, best, others, required=required)

    def _add_other_entries(
        self, kinds: list[Kind], first: int, lead: QuotientFit, others: list[int], *, required: bool
    ) -> None:
        """Quotients for all entries, with own and with common denominators. `lead` fits `first`."""
        problem, goal, parts = self.problem, self.goal, {first: lead}
        for entry in others:
            # Entries can share a denominator, but each needs its numerator.
            numerators = sum(len(part.numerators[0]) for part in parts.values())
            if numerators > FAMILY.numerator_share * self._size_bound:
                return
            search = EntrySearch(problem.entry(entry), goal.for_part(), not required)
            if not (found := search.run(kinds, lead)):
                return
            parts[entry] = search.goal.best(found)
            if not (required or self._explains_entry(parts[entry], search)):
                return
        if goal.delays is None or all(delay.fixed for delay in goal.delays):
            self._add([EntrywiseFit(problem, parts)])
        self._add(common_denominator_fits(problem, parts, goal, self._size_bound))

    def _explains_entry(self, part: QuotientFit, search: EntrySearch) -> bool:
        """Whether a small quotient accounts for an entry, so that the next is worth a search."""
        allowed = 0.0 if self.goal.order is None else FAMILY.explained_cost
        is_accurate = part.leaves_only_noise or part.cost <= max(self.goal.target_cost, allowed)
        is_small = part.parameter_count <= FAMILY.explained_size
        return is_accurate and is_small and search.beats_rival(part)

    # Matrix models.

    def _add_matrix_loops(self, quotients: list[QuotientFit]) -> list[MatrixFit]:
        """Loops in which several states feel the delay, from the delays of quotients with loops."""
        problem, goal, fits = self.problem, self.goal, list[MatrixFit]()
        if not quotients:
            return fits
        lead = goal.of_any_order().best(quotients)
        is_scalar = problem.entries == 1 and lead.form.order <= 1 and lead.leaves_only_noise
        if is_scalar and goal.order is None:
            return fits
        for kind in _promising_kinds(quotients, lead):
            logger.info("Fitting matrix loops with %d delays in the loop", len(kind.loops))
            times = _leanest_good_fit([fit for fit in quotients if fit.form.kind == kind]).times
            loop = structures.state_delay(*map(tuple, np.divide(kind.loops, problem.omega_unit)))
            scaled = parameter_starts(problem, loop, [times[: len(kind.loops)]])[0]
            scaled = replace(scaled, dead_time=kind.dead_time, anchor=times)
            search = MatrixSearch(problem, goal, scaled, [times], self._size_bound, self._front)
            fits += self._add(found := search.run())
            if found and goal.of_any_order().best(found).leaves_only_noise:
                break
        return fits

    def _add_structure(self, structure: Structure) -> None:
        """Matrix models of a user's structure. If it is a loop, quotients propose the delays."""
        logger.info("Fitting the %s structure", structure.name)
        problem, hints = self.problem, list[Array]()
        if structure.name in ("state_delay", "neutral", "difference"):
            kind = Kind(tuple(delay.bounds for delay in self.goal.delays or ()), None)
            part = problem if problem.entries == 1 else problem.entry(problem.ranked_entries()[0])
            hints = EntrySearch(part, self.goal.of_any_order(), has_rival=False).likely_delays(kind)
        scaled, starts = parameter_starts(problem, structure, hints)
        self._add(MatrixSearch(problem, self.goal, scaled, starts).run())

    def _add_minimal_rational(self) -> None:
        """A state-space model with each pole once, where a path model has it for each input."""
        problem, goal, leader = self.problem, self.goal, self.goal.best(self.candidates)
        copies = min(problem.shape)
        is_accurate = leader.leaves_only_noise or leader.cost < FAMILY.minimal_cost
        is_small = leader.order <= FAMILY.minimal_poles * copies
        may_gain = copies > 1 and is_small and (is_accurate or goal.order is not None)
        if leader.structure == "rational" and may_gain and problem.entries <= FAMILY.dense_entries:
            logger.info("Fitting a minimal rational model")
            scaled, starts = parameter_starts(problem, structures.rational(), [])
            search = MatrixSearch(
                problem, goal, scaled, starts, self._size_bound, patience=FAMILY.minimal_patience
            )
            self._add(search.run())


def _is_far_behind(paths: Front, rational: PathFit) -> bool:
    """Whether a growing rational model has many times the cost that `paths` had at its size."""
    size = rational.parameter_count
    if not paths or size < FAMILY.rational_grace:
        return False
    is_late = size >= max(FAMILY.late_size, FAMILY.late_share * paths[-1][0])
    ratio = FAMILY.late_rational_ratio if is_late else FAMILY.rational_ratio
    return bool(rational.cost > ratio * np.interp(size, *np.transpose(sorted(paths))))


def _leanest_good_fit(fits: list[QuotientFit]) -> QuotientFit:
    """The fit with the least biased delays: one that falls short uses them in place of states."""
    best = min(fits, key=lambda fit: fit.cost)
    if best.leaves_only_noise:
        return best
    good = (fit for fit in fits if fit.cost <= FAMILY.seed_cost * best.cost)
    return min(good, key=lambda fit: fit.parameter_count)


def _promising_kinds(fits: list[QuotientFit], lead: QuotientFit) -> list[Kind]:
    """The kinds with fewer delays that came close to `lead`, the fewest first, and then its own.

    One delay in a matrix loop shows in each entry at its multiples too, so a quotient with a single
    loop may lose to one with two although a single delay is right.
    """
    close = max(FAMILY.fewer_delays_ratio * lead.cost, FAMILY.fewer_delays_cost)
    simpler = [fit for fit in fits if len(fit.times) < len(lead.times) and fit.cost < close]
    ranked = sorted(simpler, key=lambda fit: (len(fit.times), fit.cost))
    return list(dict.fromkeys(fit.form.kind for fit in (*ranked, lead)))
