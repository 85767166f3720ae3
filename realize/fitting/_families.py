"""Which families of models are fitted for a request, in what order, and up to what size."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice

import numpy as np

from realize._core.arrays import Array
from realize.fitting._candidate import Candidate, Sketch
from realize.fitting._lft._search import LftSearch
from realize.fitting._lft._solution import LftFit
from realize.fitting._loewner import loewner_fits, loewner_starts
from realize.fitting._matrices._proposals import parameter_starts
from realize.fitting._matrices._search import MatrixSearch
from realize.fitting._paths._search import PathSearch
from realize.fitting._paths._solution import PathFit
from realize.fitting._paths._vector_fitting import vector_fits
from realize.fitting._policy import EVIDENCE, FAMILY, NOISE
from realize.fitting._problem import ResponseProblem
from realize.fitting._ranking import CandidateT, Front, Goal
from realize.fitting._trust._aliasing import aliased_cost
from realize.models import Structure, structures

logger = logging.getLogger(__name__)

PATH_STRUCTURES = ("auto", "rational", "dead_time", "paths")


@dataclass
class CandidatePool:
    """Collects candidates: each `add` method fits some and appends them.

    `candidates` are those that may win. `tried` also has those of too high an order, the
    `unreliable` ones, and path models that were outgrown. `steps` has the sketches of path models
    on their way. The best model so far bounds the size of the next family's. `starts` are the
    winners of earlier searches of the same data.
    """

    problem: ResponseProblem
    goal: Goal
    candidates: list[Candidate] = field(default_factory=list)
    tried: list[Candidate] = field(default_factory=list)
    unreliable: list[Candidate] = field(default_factory=list)
    steps: list[Sketch] = field(default_factory=list)
    starts: Sequence[Candidate] = ()
    _front: Front = field(default_factory=list)

    def add_families(self) -> None:
        """Fit every family that can give the structure that the goal names."""
        if self.goal.method == "loewner":
            self._add(loewner_fits(self.problem, self.goal, self.starts))
            return
        name = self.goal.structure
        if isinstance(name, Structure):
            self._add_structure(name)
            return
        lfts = self._add_lfts() if self._wants_lfts else []
        paths = self._add_paths(name) if name in PATH_STRUCTURES else []
        self._add_modal_loops(lfts)
        if paths:
            self._drop_aliased(paths)
            self._drop_unreliable()

    def add_stable_families(self) -> None:
        """Search again, since an unstable leader has cut the search of stable models short."""
        name = self.goal.structure
        if self.goal.method == "loewner" or isinstance(name, Structure):
            return
        if self._wants_lfts:
            fits = LftSearch(self.problem, self.goal, avoids_instability=True).run()
            self.tried += (fits := _without_needless_states(fits, self.goal))
            ranked = self.goal.ranking(filter(self._may_win, fits))
            self.candidates += islice((fit for _, fit in ranked if fit.counts_as_stable), 1)
        if name in PATH_STRUCTURES:
            self._add_paths(name)

    @property
    def _wants_lfts(self) -> bool:
        is_small = self.problem.entries <= FAMILY.dense_entries
        return is_small or self.goal.structure not in PATH_STRUCTURES

    def _add(self, fits: Sequence[CandidateT]) -> list[CandidateT]:
        """Record `fits`, and return those that may win."""
        admitted = [fit for fit in fits if self._may_win(fit)]
        self.tried += fits
        self.candidates += admitted
        self._front += [(fit.parameter_count, fit.cost) for fit in fits]
        for fit in fits:
            logger.debug("Candidate: %s", fit)
        return admitted

    def _may_win(self, fit: Candidate) -> bool:
        return self.goal.order is None or fit.order <= self.goal.order

    @property
    def _size_bound(self) -> float:
        return self.goal.size_bound(self.candidates)

    def _drop_aliased(self, paths: list[PathFit]) -> None:
        """Drop the path models that lose more between the samples than they gain on them."""
        loops = [fit for fit in self.candidates if "loop" in fit.structure]
        for fit in paths if loops else ():
            aliased = aliased_cost(fit, loops, EVIDENCE.much_smaller * fit.parameter_count)
            if aliased > max(min(loop.cost for loop in loops) - fit.cost, fit.cost):
                self._drop([fit])

    def _drop_unreliable(self) -> None:
        """Drop the models whose leave-one-out cost discredits them, if another is clearly safer."""
        if len(self.candidates) < 2 or self.goal.order is not None:
            return
        safest = min(fit.leave_one_out_cost for fit in self.candidates)
        limit = max(NOISE.unreliable * safest, self.goal.target_cost)
        self._drop(
            [
                fit
                for fit in self.candidates
                if fit.leave_one_out_cost > max(NOISE.unreliable * fit.expected_cost, limit)
            ]
        )

    def _drop(self, fits: list[Candidate]) -> None:
        self.unreliable = [*self.unreliable, *fits]
        self.candidates = [fit for fit in self.candidates if fit not in fits]

    # Internal delays.

    def _add_lfts(self) -> list[LftFit]:
        logger.info("Growing models with internal delays")
        starts = [fit.lft for fit in self.starts if isinstance(fit, LftFit)]
        starts = starts or loewner_starts(self.problem, self.goal)
        fits = LftSearch(self.problem, self.goal).run(self._scouted_dead_times(), starts)
        return self._add(_without_needless_states(fits, self.goal))

    def _scouted_dead_times(self) -> list[float]:
        """The delay of a small model of the strongest entry, on any grid that shows it."""
        if self.goal.structure in ("rational", "loop") or self.goal.delays is not None:
            return []
        part = self.problem.entry(self.problem.ranked_entries()[0])
        search = PathSearch(part, Goal(), "dead_time", FAMILY.scout_size, 0)
        return search.run().delay_values.tolist()

    def _add_modal_loops(self, lfts: list[LftFit]) -> None:
        """Loops whose modes each feel the delays on their own, with the delays of the best LFTs.

        An LFT with too few modes makes up for them with false delays, so one delay is tried first.
        """
        if not lfts or "loop" not in (lead := self.goal.best(lfts)).structure:
            return
        if lead.cost > EVIDENCE.alternative_cost:
            return
        single = [fit for fit in lfts if len(fit.lft.delays) == 1 and "loop" in fit.structure]
        for fit in dict.fromkeys([self.goal.best(single or [lead]), lead]):
            dead_times = fit.lft.delayed_entries
            if lead.order > 1 and len(dead_times) <= 1 and dead_times.all():
                self._add_modal_loop(fit)

    def _add_modal_loop(self, lead: LftFit) -> None:
        problem, goal, loops = self.problem, self.goal, len(lead.lft.delays)
        logger.info("Fitting modal loops with %d delays in the loop", loops)
        times, bounds = lead.delay_values, lead.bounds
        loop = structures.state_delay(*map(tuple, bounds[:loops] / problem.omega_unit))
        scaled = parameter_starts(problem, loop, [times[:loops]])[0]
        dead_time = tuple(bounds[-1]) if len(lead.lft.dead_times) else None
        scaled = replace(scaled, dead_time=dead_time, anchor=times)
        self._add(MatrixSearch(problem, goal, scaled, [times], self._size_bound, self._front).run())

    # Paths.

    def _add_paths(self, name: str) -> list[PathFit]:
        """Path models of this structure: for "auto", with delays and then with none."""
        delays, fits, with_delays = self.goal.delays, [], Front()
        if name != "rational" and delays != ():
            search = self._path_search("paths" if name == "auto" else name, [])
            fits += self._add([search.run()])
            self._front += (with_delays := search.history)
            self.tried += search.outgrown
            self.steps += search.steps
        if name == "rational" or delays == () or (name == "auto" and delays is None):
            search = self._path_search("rational", with_delays)
            fits += self._add([grown := search.run()])
            self._front += search.history
            self.tried += search.outgrown
            self.steps += search.steps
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

    def rational_witnesses(self, winner: Candidate) -> list[Sketch]:
        """Models without delays of about the winner's size, if the goal has kept them out."""
        size = winner.parameter_count
        were_fitted = self.goal.structure == "auto" and self.goal.delays is None
        if were_fitted or size > EVIDENCE.witness_size or not len(winner.delay_values):
            return []
        search = PathSearch(self.problem, Goal(), "rational", size + EVIDENCE.stand_in, 0)
        return [search.run().sketch(), *search.steps]

    def larger_witness(self, winner: Candidate) -> Sketch | None:
        """The most accurate model of a higher order than was asked for, if detail is left."""
        goal = self.goal
        if goal.order is None or goal.is_met_by(winner) or winner.leaves_only_noise:
            return None
        larger = [fit.sketch() for fit in self.tried if fit.order > goal.order]
        if goal.structure in PATH_STRUCTURES:
            name, size = goal.structure, FAMILY.larger_size * (winner.parameter_count + 1)
            search = PathSearch(
                self.problem, goal.for_part(), name.replace("auto", "paths"), size, 0
            )
            larger += [fit.sketch() for fit in [search.run()] if fit.order > goal.order]
        return min(larger, key=lambda fit: fit.cost, default=None)

    # The user's structures.

    def _add_structure(self, structure: Structure) -> None:
        """Matrix models of a user's structure. If it is a loop, LFTs propose the delays."""
        logger.info("Fitting the %s structure", structure.name)
        problem, hints = self.problem, list[Array]()
        if structure.name in ("state_delay", "neutral", "difference"):
            goal = replace(self.goal.for_part(), structure="loop")
            if loops := LftSearch(problem, goal).run():
                hints = [_in_asked_order(goal.best(loops), goal)]
        scaled, starts = parameter_starts(problem, structure, hints)
        self._add(MatrixSearch(problem, self.goal, scaled, starts).run())


def _without_needless_states(fits: list[LftFit], goal: Goal) -> list[LftFit]:
    """If too high an order was asked for, its spare states must not take the place of delays."""
    if not fits or goal.order is None:
        return fits
    best = goal.of_any_order().best(fits)
    if best.order >= goal.order or not best.is_white:
        return fits
    return [fit for fit in fits if fit.order <= best.order or _agree(fit, best)]


def _agree(fit: Candidate, other: Candidate) -> bool:
    own, others = np.sort(fit.delay_values), np.sort(other.delay_values)
    return len(own) == len(others) and np.allclose(own, others, rtol=FAMILY.same_delays, atol=0)


def _in_asked_order(fit: LftFit, goal: Goal) -> Array:
    """The delays of `fit`, each in the place of the bounds that it was given."""
    pairs = sorted(zip(map(tuple, fit.bounds), fit.delay_values, strict=True))
    asked = [delay.bounds for delay in goal.delays or ()]
    times = np.empty(len(asked))
    times[sorted(range(len(asked)), key=asked.__getitem__)] = [time for _, time in pairs]
    return times


def _is_far_behind(paths: Front, rational: PathFit) -> bool:
    """Whether a growing rational model has many times the cost that `paths` had at its size."""
    size = rational.parameter_count
    if not paths or size < FAMILY.rational_grace:
        return False
    is_late = size >= max(FAMILY.late_size, FAMILY.late_share * paths[-1][0])
    ratio = FAMILY.late_rational_ratio if is_late else FAMILY.rational_ratio
    return bool(rational.cost > ratio * np.interp(size, *np.transpose(sorted(paths))))
