"""Which families of models are tried for a request, in what order, and at what expense."""

from dataclasses import dataclass, field, replace

import numpy as np

from realize._core.arrays import Array
from realize.fitting._candidate import Candidate
from realize.fitting._entries import (
    EntrySearch,
    Kind,
    distinct_best,
    kinds_of,
    shows_loop,
    strongest_entries,
)
from realize.fitting._matrices._search import MatrixSearch, framed
from realize.fitting._matrices._solution import MatrixFit
from realize.fitting._paths._search import PathSearch
from realize.fitting._paths._solution import PathFit
from realize.fitting._paths._start import interpolated_fits
from realize.fitting._problem import ResponseProblem
from realize.fitting._quotients._combination import EntrywiseFit, with_common_denominator
from realize.fitting._quotients._solution import QuotientFit
from realize.fitting._ranking import Goal, behind
from realize.models import Structure, structures

# Models with dense Jacobians, or with a search for each entry, stop at this many entries.
_SMALL_ENTRIES = 16
# A first look for quotients in a network takes no more samples than this.
_GLANCE_SAMPLES = 750


def size_limit(problem: ResponseProblem, goal: Goal) -> int:
    """The most parameters of any model. It is lower when the user has not asked for accuracy."""
    limit = max(4000, 250 * problem.entries) if goal.tol is None else np.inf
    return int(min(limit, 1200 * problem.entries, 0.5 * problem.observations))


@dataclass
class Strategy:
    """Collects candidates in `pool`. Cheap families go first, and bound the size of the others."""

    problem: ResponseProblem
    goal: Goal
    pool: list[Candidate] = field(default_factory=list)
    _front: list[tuple[int, float]] = field(default_factory=list)

    @property
    def _budget(self) -> float:
        # An unstable leader may yet be disqualified, so only paths may be cut short by it.
        return self.goal.budget(self.goal.best(self.pool)) if self.pool else np.inf

    def _behind(self, fit: Candidate) -> float:
        return behind(fit, self._front)

    def _add(self, candidates: list) -> None:
        order = self.goal.order
        self.pool += [each for each in candidates if order is None or each.order <= order]
        self._front += [(each.parameter_count, each.cost) for each in candidates]

    def try_named(self, name: str) -> None:
        """Every family that can give a model of this name."""
        kinds = kinds_of(name, self.goal.delays)
        has_paths = name in ("auto", "rational", "dead_time", "paths")
        # Whichever family is cheaper goes first.
        paths_first = has_paths and self.problem.entries > 1
        if paths_first:
            self.try_paths(name)
        if kinds and (not paths_first or self._may_be_small(kinds)):
            self._try_small_models(kinds, required=not has_paths)
        if has_paths and not paths_first:
            self.try_paths(name)
        if has_paths:
            self._drop_suspects()
            self._try_minimal_rational()

    def _drop_suspects(self) -> None:
        """Models that may be poor between the samples give way to one that is clearly safer."""
        if len(self.pool) > 1 and self.goal.order is None:
            limit = max(2 * min(each.wary_cost for each in self.pool), self.goal.enough)
            self.pool = [e for e in self.pool if not e.is_suspect or e.wary_cost <= limit]

    def try_structure(self, structure: Structure) -> None:
        """A user's structure, exactly."""
        hints: list[Array] = []
        if structure.name in ("state_delay", "neutral", "difference"):
            unit = self.problem.omega_unit
            loops = tuple((p.bounds[0] * unit, p.bounds[1] * unit) for p in structure.parameters)
            goal = replace(self.goal, order=None)
            found = EntrySearch(strongest_entries(self.problem)[0][1], goal, False).run(
                [(loops, None)]
            )
            hints = [fit.times for fit in distinct_best(found)]
        frame, seeds = framed(self.problem, structure, hints)
        self._add(MatrixSearch(self.problem, self.goal, frame, seeds).run())

    def _may_be_small(self, kinds: list[Kind]) -> bool:
        """Whether a quick look at the entry that paths found hardest speaks for quotients."""
        leader = self.goal.best(self.pool) if self.pool else None
        if self.problem.entries > _SMALL_ENTRIES or not isinstance(leader, PathFit):
            return self.problem.entries <= _SMALL_ENTRIES
        sizes = [len(entry.coefficients) for entry in leader.entries]
        if leader.leaves_only_noise and max(sizes) <= 30:
            return True
        goal = replace(self.goal, order=None, tol=None, report=lambda fit: None)
        hardest = self.problem.part(np.array([np.argmax(sizes)]))
        search = EntrySearch(_strongest_stretch(hardest), goal, has_rival=True)
        return any(
            fit.leaves_only_noise or search.behind(fit) < 0.2 for fit in search.glance(kinds)
        )

    def _try_small_models(self, kinds: list[Kind], *, required: bool) -> None:
        """The strongest entry shows whether quotients and loops are worth a search for all."""
        problem, goal = self.problem, self.goal
        alone = goal if problem.entries == 1 else replace(goal, order=None, report=lambda fit: None)
        (entry, part), *others = strongest_entries(problem)
        search = EntrySearch(part, alone, has_rival=not required)
        found = search.run(kinds)
        if problem.entries == 1:
            self._add(found)
            self._front += search.rival_trail
        if not found:
            return
        parts = {entry: (lead := alone.best(found))}
        hinted = problem.entries == 1 and shows_loop(found) and min(map(search.behind, found)) < 1
        if required or hinted or (lead.form.loops and search.beats_paths(lead)):
            self._try_matrix_loops(found)
            leader = goal.best(self.pool) if self.pool else None
            if isinstance(leader, MatrixFit) and leader.leaves_only_noise:
                return
        if problem.entries == 1 or not (required or self._is_explained(lead, search)):
            return
        for entry, part in others:
            # Entries can share a denominator, but each needs its numerator.
            if sum(map(len, (fit.numerators[0] for fit in parts.values()))) > 0.7 * self._budget:
                return
            search = EntrySearch(part, alone, has_rival=not required)
            found = search.run(kinds, lead)
            if not found or not (required or self._is_explained(alone.best(found), search)):
                return
            parts[entry] = alone.best(found)
        if goal.delays is None or all(delay.fixed for delay in goal.delays):
            self._add([EntrywiseFit(problem, parts)])
        self._add(with_common_denominator(problem, parts, goal, self._budget))

    def _is_explained(self, part: QuotientFit, search: EntrySearch) -> bool:
        """Whether a small quotient accounts for an entry, so that the next is worth a search."""
        allowed = max(self.goal.enough, 0.01 * (self.goal.order is not None))
        accurate = part.leaves_only_noise or part.cost <= allowed
        return accurate and part.parameter_count <= 24 and search.beats_paths(part)

    def _try_matrix_loops(self, quotients: list[QuotientFit]) -> None:
        """Loops in which several states feel the delay, which no quotient of ours can match."""
        problem, any_order = self.problem, replace(self.goal, order=None)
        looped = [fit for fit in quotients if fit.form.loops]
        if not looped:
            return
        lead = any_order.best(looped)
        is_scalar = lead.form.order <= 1 and lead.leaves_only_noise
        if problem.entries == 1 and is_scalar and self.goal.order is None:
            return
        for loops, dead_time in dict.fromkeys(_loop_kinds(looped, lead)):
            group = [fit for fit in looped if _kind_of(fit) == (loops, dead_time)]
            seeds = [fit.times for fit in (_least_bent(group), *distinct_best(group))]
            delays = [(low / problem.omega_unit, high / problem.omega_unit) for low, high in loops]
            hints = [times[: len(loops)] for times in seeds]
            frame = framed(problem, structures.state_delay(*delays), hints)[0]
            frame = replace(frame, dead_time=dead_time, anchor=seeds[0])
            found = MatrixSearch(
                problem, self.goal, frame, seeds[:1], self._budget, behind=self._behind
            ).run()
            self._add(found)
            if found and any_order.best(found).leaves_only_noise:
                return

    def try_paths(self, name: str) -> None:
        """Path models of this name. For "auto", with any number of delays and then with none."""
        goal, trail = self.goal, []
        if name != "rational" and goal.delays != ():
            trail = self._run_paths("paths" if name == "auto" else name)
        if name == "rational" or goal.delays == () or (name == "auto" and goal.delays is None):
            self._run_paths("rational", trail)

    def _run_paths(
        self, name: str, rival: list[tuple[int, float]] | None = None
    ) -> list[tuple[int, float]]:
        problem, goal = self.problem, self.goal

        def losing(fit: PathFit) -> bool:
            """The rival could have chosen these terms too, so only its delays put it ahead."""
            size = fit.parameter_count
            if not rival or size < 40:
                return False
            lead = 2 if size >= max(300, 0.3 * rival[-1][0]) else 6
            return bool(fit.cost > lead * np.interp(size, *np.transpose(sorted(rival))))

        # Trimming takes back some of what growth adds.
        limit = int(min(size_limit(problem, goal), 1.2 * self._budget + 4 * problem.entries))
        search = PathSearch(problem, goal, name, limit, losing, self._budget)
        fit = search.run()
        self._add([fit])
        self._front += search.trail
        if name == "rational" and goal.order is None and fit.cost > 1e-18:
            self._restart_from_interpolants(search, fit)
        return search.trail

    def _restart_from_interpolants(self, search: PathSearch, grown: PathFit) -> None:
        """Poles from interpolation serve all entries, where grown ones may serve only a few."""
        goal, problem = self.goal, self.problem
        leader, poles = goal.best(self.pool), grown.order / min(problem.shape)
        if leader is not grown and not leader.hidden_cost:
            return
        shares = np.linspace(0.7, 1.05, 8) if leader.hidden_cost else [1.0]
        orders = sorted({int(share * poles) + 2 for share in shares})
        starts = list(interpolated_fits(problem, orders, goal.stable, grown.next_ridge))
        if not starts:
            return
        self._add([search.run(min(starts, key=lambda start: start.schwarz).layout)])

    def _try_minimal_rational(self) -> None:
        """Path models copy their poles for each input. A true state-space system needs one copy."""
        problem, leader = self.problem, self.goal.best(self.pool)
        worthwhile = leader.leaves_only_noise or leader.cost < 1e-12 or self.goal.order is not None
        small = problem.entries <= _SMALL_ENTRIES and leader.order <= 16 * min(problem.shape)
        if leader.structure == "rational" and min(problem.shape) > 1 and worthwhile and small:
            frame, seeds = framed(problem, structures.rational(), [])
            self._add(
                MatrixSearch(problem, self.goal, frame, seeds, self._budget, patience=5).run()
            )


def _strongest_stretch(problem: ResponseProblem) -> ResponseProblem:
    """The run of samples with the most energy. A quotient that fits the band fits there too."""
    total = np.cumsum(problem.energy)
    if len(total) <= _GLANCE_SAMPLES:
        return problem
    first = int(np.argmax(total[_GLANCE_SAMPLES:] - total[:-_GLANCE_SAMPLES]))
    return problem.part(samples=slice(first, first + _GLANCE_SAMPLES + 1))


def _least_bent(fits: list[QuotientFit]) -> QuotientFit:
    """The leanest good fit. One that falls short bends its delays to stand in for states."""
    best = min(fits, key=lambda fit: fit.cost)
    if best.leaves_only_noise:
        return best
    good = (fit for fit in fits if fit.cost <= 3 * best.cost)
    return min(good, key=lambda fit: fit.parameter_count)


def _kind_of(fit: QuotientFit) -> Kind:
    loops = fit.form.loops
    return fit.form.bounds[:loops], next(iter(fit.form.bounds[loops:]), None)


def _loop_kinds(looped: list[QuotientFit], lead: QuotientFit) -> list[Kind]:
    """The kinds that came close to `lead`, the fewest delays first.

    One delay in a matrix loop shows in each entry at its multiples too, so a quotient with a single
    loop may lose to one with two although a single delay is right.
    """
    close = max(100 * lead.cost, 0.02)
    simpler = [fit for fit in looped if len(fit.times) < len(lead.times) and fit.cost < close]
    ranked = sorted(simpler, key=lambda fit: (len(fit.times), fit.cost))
    return [_kind_of(fit) for fit in (*ranked, lead)]
