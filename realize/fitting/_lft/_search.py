"""A best-first search among LFTs.

Each class of coupling, with and without dead times, is a branch. A branch keeps its best fit of
each size, and changes the most promising one in every way that `_proposals` and `_reductions`
offer. Branches share the work by how well they do. A fit whose residual is white is not grown but
simplified, and from then on the others must be smaller than it.
"""

import logging
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import chain, product

import numpy as np

from realize._core.arrays import Array
from realize._estimation.gauss_newton import minimize
from realize.fitting._lft import _reductions
from realize.fitting._lft._model import PORTS, Lft
from realize.fitting._lft._proposals import Coupling, Proposer
from realize.fitting._lft._restriction import Restriction
from realize.fitting._lft._solution import LftFit
from realize.fitting._lft._staircase import staircase_fits
from realize.fitting._lft._starts import empty_models, levy_models
from realize.fitting._noise import correlation_length
from realize.fitting._policy import EVIDENCE, LFT, LFT_PROPOSALS, NOISE, Descent
from realize.fitting._problem import ResponseProblem
from realize.fitting._ranking import Goal

logger = logging.getLogger(__name__)

# A class of coupling, a number of long dead times, and whether it adds a feedthrough to its class.
Branch = tuple[Coupling, int, bool]
# The classes in which a model without delays may get its first one.
_FIRST_COUPLINGS = {
    Coupling.STATE_DELAY: [Coupling.STATE_DELAY, Coupling.RETARDED],
    Coupling.GENERAL: [Coupling.GENERAL, Coupling.STATE_DELAY],
}


@dataclass(frozen=True, eq=False)
class Node:
    """A fit in a branch, without its working arrays. The lower its `promise`, the sooner its turn.

    It is adequate if it meets `tol` or its residual is noise, and final unless that noise is
    coloured, which a faint misfit can pass for. It is eligible if it has the structure, the delays
    and the order that the user asked for.
    """

    lft: Lft
    rebuild: Callable[[ResponseProblem], LftFit]
    branch: Branch
    cost: float
    promise: float
    is_adequate: bool
    is_final: bool
    is_eligible: bool
    is_unstable: bool

    @property
    def coupling(self) -> Coupling:
        return self.branch[0]

    @property
    def size(self) -> tuple[object, ...]:
        lft = self.lft
        return (
            self.branch,
            lft.order,
            tuple(sorted(lft.ranks)),
            lft.parameter_count,
            self.is_unstable,
        )

    @property
    def is_answer(self) -> bool:
        return self.is_final and self.is_eligible


@dataclass
class LftSearch:
    """`work` counts multiplications, not seconds, so that the result is the same on any machine.

    `effort` scales how much of it is allowed. Unstable fits are often steps to stable ones, and may
    be the truth, so only `avoids_instability` rules out those that plainly are.
    """

    problem: ResponseProblem
    goal: Goal
    effort: float = 1.0
    avoids_instability: bool = False
    work: float = 0.0
    _best: dict[object, Node] = field(default_factory=dict)
    _changed: set[Node] = field(default_factory=set)
    _spent: dict[Branch, float] = field(default_factory=lambda: defaultdict(float))
    _leader: Node | None = None
    _work_at_progress: float = 0.0

    def run(self, dead_times: Sequence[float] = (), starts: Iterable[Lft] = ()) -> list[LftFit]:
        """The fits that no other beats in both size and cost, and those close to the best one.

        The search also tries the `dead_times`, and the models `starts`.
        """
        with np.errstate(all="ignore"):
            self._start(dead_times, starts)
            checked = None
            while (node := self._next()) is not None:
                if self.goal.check and self._leader and self._leader is not checked:
                    checked = self._leader
                    self.goal.check(checked.rebuild(self.problem))
                before = self.work
                self._changed.add(node)
                self._simplify(node) if node.is_answer else self._grow(node)
                self._move_delays(node)
                self._spent[node.branch] += self.work - before
            if self._leader is None:
                return []
            if self._leader.cost < LFT.poor_cost:
                self._simplify(self._leader)
                self._relink(self._leader)
                self._undo_series(self._leader)
                self._replace_delays_by_states(self._leader)
                self._improve_small_fits(self._leader)
            return self._results(self._leader)

    @cached_property
    def _restriction(self) -> Restriction:
        return Restriction(self.goal)

    def _next(self) -> Node | None:
        """The node to change next, or None once the search has long made no progress."""
        if (leader := self._leader) is None:
            return None
        earned = LFT.persistence * self._work_at_progress if leader.cost < LFT.poor_cost else 0
        if self.work > min(self.effort * LFT.patience + earned, self.effort * LFT.most_work):
            return None
        most = leader.lft.parameter_count if leader.is_answer else np.inf
        heads: dict[Branch, Node] = {}
        for node in sorted(self._best.values(), key=lambda node: node.promise):
            if node not in self._changed and node.lft.parameter_count <= most:
                heads.setdefault(node.branch, node)
        least = min((node.promise for node in heads.values()), default=0.0)
        finished = {node.branch for node in self._changed if node.is_answer}

        def share_used(node: Node) -> float:
            lag = np.inf if node.branch in finished else node.promise - least
            spent = LFT.head_start + self._spent[node.branch]
            return np.log(spent) + LFT.greed * min(lag, LFT.most_lag)

        return min(heads.values(), key=share_used, default=None)

    # The changes.

    def _start(self, dead_times: Sequence[float], starts: Iterable[Lft]) -> None:
        problem, restriction = self.problem, self._restriction
        for start in starts:
            self._add(replace(start, zeros=None), Coupling.of(start))
        empties = list(empty_models(problem, restriction.dead_time_bounds, dead_times))
        for empty in empties:
            self._add(empty, Coupling.GENERAL)
            self.work += LFT.proposal_steps / 3 * self._step_work(fit := LftFit(problem, empty))
            for coupling in (Coupling.STATE_DELAY, Coupling.GENERAL):
                self._try(Proposer(fit, coupling).new_states(), coupling)
        hints = [time for empty in empties for time in empty.dead_times]
        self._try(filter(None, levy_models(problem, restriction, hints)), Coupling.STATE_DELAY)

    def _grow(self, node: Node) -> list[Node]:
        fit = node.rebuild(self.problem)
        proposer = Proposer(fit, node.coupling)
        self.work += LFT.proposal_steps * self._step_work(fit)
        couplings = [node.coupling] if len(fit.lft.delays) else _FIRST_COUPLINGS[node.coupling]
        grown = []
        for coupling, bounds in product(couplings, self._restriction.open_bounds(fit)):
            grown += self._try(proposer.new_delays(coupling, LFT_PROPOSALS.peaks, bounds), coupling)
        models = chain(
            proposer.new_states(),
            proposer.new_all_pass(),
            proposer.new_channels(),
            proposer.new_feedthrough(),
            proposer.new_dead_time() if self._restriction.dead_time_bounds else (),
            _reductions.without_a_state(fit),
            _reductions.with_a_delay_replaced(fit),
        )
        return grown + self._try(models, node.coupling)

    def _move_delays(self, node: Node) -> None:
        """Drop each delay and scan for it again, which mends the bias that a low order left."""
        for model in _reductions.without_a_delay(node.rebuild(self.problem)):
            if (rest := self._add(model, node.coupling, LFT.brief)) is not None:
                proposer = Proposer(fit := rest.rebuild(self.problem), node.coupling)
                for bounds in self._restriction.open_bounds(fit):
                    self.work += LFT.proposal_steps / 3 * self._step_work(fit)
                    self._try(proposer.new_delays(node.coupling, 1, bounds), node.coupling)
        if len(times := node.lft.dead_times):
            earlier = np.maximum(times - LFT.dead_time_shift / self.problem.typical_omega, 0)
            self._add(replace(node.lft, dead_times=earlier), node.coupling)

    def _simplify(self, node: Node) -> None:
        """Backward elimination: take the first simpler model that is better, while there is one."""
        while True:
            fit = node.rebuild(self.problem)
            models = chain(
                _reductions.with_a_delay_replaced(fit),
                _reductions.without_a_block(fit),
                _reductions.without_a_delay(fit),
                _reductions.without_a_state(fit),
                _reductions.without_a_channel(fit),
            )
            for model in models:
                simpler = self._add(model, node.coupling)
                if simpler is not None and self._is_better(simpler, node):
                    self._changed.add(node)
                    node = simpler
                    break
            else:
                return

    def _improve_small_fits(self, leader: Node) -> None:
        """If misfit is left, a user may prefer a small fit, which the search soon left behind."""
        if leader.is_answer:
            return
        front = self._small_front(leader)
        # A grown fit has all its new links free. It shows its worth only once it is simplified.
        grown = [each for node in front[:1] for each in self._grow(node) if not each.is_unstable]
        for node in front + sorted(grown, key=lambda node: node.promise)[: LFT.small_fits]:
            self._simplify(node)

    def _small_front(self, leader: Node) -> list[Node]:
        """The smallest fair and stable fits that no other beats in both size and cost."""
        front, least = [], EVIDENCE.alternative_cost
        for node in self._by_size():
            is_smaller = node.lft.parameter_count < leader.lft.parameter_count
            if is_smaller and node.cost < least and not node.is_unstable:
                front.append(node)
                least = LFT.improvement * node.cost
        return front[: LFT.small_fits]

    def _by_size(self) -> list[Node]:
        return sorted(self._best.values(), key=lambda node: (node.lft.parameter_count, node.cost))

    def _relink(self, node: Node) -> None:
        """Free all blocks, and simplify the best restart with a delay shifted.

        A delay that is linked wrongly makes up for it by standing in for a lag or a lead. Little
        shows in the residual, but the delay is far off for its standard error.
        """
        lft, shift = node.lft, LFT.relink_shift / self.problem.typical_omega
        if not (node.is_answer and len(lft.delays) and len(lft.dead_times) + len(lft.delays) > 1):
            return
        lft = lft.with_blocks(product(lft.all_groups, lft.all_groups))
        times, count = np.r_[lft.delays, lft.dead_times], len(lft.delays)
        steps = shift * np.eye(len(times))
        starts = np.maximum(times + np.vstack([0 * times, steps, -steps]), 0)
        models = (replace(lft, delays=start[:count], dead_times=start[count:]) for start in starts)
        nodes = self._try(models, Coupling.GENERAL)
        if (best := min(nodes, key=lambda each: each.cost, default=None)) and best.cost < node.cost:
            self._simplify(best)

    def _undo_series(self, node: Node) -> None:
        """Two delays in series may be one true delay and the difference to another."""
        for model in _reductions.in_parallel(node.lft) if node.is_answer else ():
            if (other := self._add(model, Coupling.of(model))) is not None and other.is_answer:
                self._simplify(other)

    def _replace_delays_by_states(self, node: Node) -> None:
        """Drop each delay and grow without it, so that a claim of that delay meets its rivals."""
        most = node.lft.parameter_count + EVIDENCE.stand_in
        for model in _reductions.without_a_delay(node.rebuild(self.problem)):
            rival = self._add(model, node.coupling)
            while rival is not None and rival.lft.parameter_count < most:
                larger = Proposer(rival.rebuild(self.problem), node.coupling).new_states()
                grown = self._try(larger, node.coupling)
                rival = min(grown, key=lambda each: each.promise, default=None)

    # The fits.

    def _try(self, models: Iterable[Lft], coupling: Coupling) -> list[Node]:
        return [node for model in models if (node := self._add(model, coupling)) is not None]

    def _add(self, model: Lft, coupling: Coupling, descent: Descent = LFT.descent) -> Node | None:
        """Refine `model`, and keep it if it is the best of its size. None if it is ruled out."""
        problem, goal, leader = self.problem, self.goal, self._leader
        fit = self._restriction.fit_of(problem, model.within_ranks())
        if fit is None or not np.isfinite(fit.cost):
            return None
        fit = self._refine(fit, descent)
        if self.avoids_instability and fit.lft.is_plainly_unstable:
            return None
        if leader and leader.cost < LFT.good_cost and fit.cost < LFT.close * leader.cost:
            fit = self._refine(fit, Descent(LFT.final_iterations, 1 / problem.observations))
        cost = max(fit.cost, NOISE.rounding**2)
        is_final = goal.meets_tol(fit) or fit.is_white
        is_unstable = goal.stable and not is_final and fit.lft.is_plainly_unstable
        size = fit.parameter_count / np.sqrt(problem.entries)
        node = Node(
            fit.lft,
            fit.constructor(),
            _branch(fit, coupling),
            cost,
            promise=np.log(cost) + LFT.size_weight * size + LFT.unstable_promise * is_unstable,
            is_adequate=is_final or correlation_length(fit.residual) > 1,
            is_final=is_final,
            is_eligible=goal.order in (None, fit.order) and self._restriction.may_return(fit),
            is_unstable=is_unstable,
        )
        if leader is None or self._is_better(node, leader):
            self._leader = node
            if leader is None or node.is_answer or node.promise < leader.promise - LFT.progress:
                self._work_at_progress = self.work
            logger.debug("The LFT %s leads", fit)
            goal.report(fit)
        old = self._best.get(node.size)
        if old is None or cost < LFT.improvement * old.cost or self._leader is node:
            self._best[node.size] = node
            if is_unstable:
                self._try(_reductions.with_poles_reflected(fit.lft), coupling)
        return node

    def _is_better(self, node: Node, other: Node) -> bool:
        """By the goal's score if one of them is adequate, and else by `promise`."""
        if node.is_eligible != other.is_eligible:
            return node.is_eligible
        if not (node.is_adequate or other.is_adequate):
            return node.promise < other.promise - LFT.size_weight / 10
        if not node.is_adequate and node.cost > other.cost:
            return False
        fits = [each.rebuild(self.problem) for each in (node, other)]
        own, theirs = self.goal.scores(fits)
        return own < theirs - LFT.least_score

    def _refine(self, fit: LftFit, descent: Descent) -> LftFit:
        step_work = self._step_work(fit)

        def evaluate(x: Array) -> LftFit | None:
            self.work += step_work
            return fit.finite_at(x)

        return minimize(fit, evaluate, fit.box, **vars(descent)).point

    def _step_work(self, fit: LftFit) -> float:
        """About the billions of multiplications that one step takes, the interpreter included."""
        count = len(fit.x)
        return 1e-9 * (LFT.step_overhead + self.problem.observations * count * (count + 50))

    def _results(self, leader: Node) -> list[LftFit]:
        """Beyond the leader's size, a fit that is not adequate only spends parameters on misfit."""
        fits, least = [], np.inf
        most = np.inf if self.goal.tol else leader.lft.parameter_count
        for node in self._by_size():
            is_close = node.is_adequate and node.promise < leader.promise + LFT.rival_promise
            is_in_reach = node.lft.parameter_count <= most or node.is_adequate
            if (
                (node.cost < least and (is_in_reach or not node.is_eligible))
                or is_close
                or node is leader
            ):
                fit = self._canonical(node)
                if self._restriction.may_return(fit):
                    fits.append(fit)
                    least = (
                        min(node.cost, least)
                        if node.is_eligible and not node.is_unstable
                        else least
                    )
        is_small = leader.lft.parameter_count <= LFT.staircase_size
        if leader.is_eligible and leader.cost < LFT.poor_cost and is_small:
            fits += staircase_fits(self._canonical(leader), self.goal)
        return fits

    def _canonical(self, node: Node) -> LftFit:
        """The node's fit, in the form that shows the delays of its transfer function.

        Delays in series become their sum where the response stays the same, and a delay that
        everything passes once becomes a dead time.
        """
        fit, fit_of = node.rebuild(self.problem), partial(self._restriction.fit_of, self.problem)
        for other in filter(None, map(fit_of, _reductions.in_parallel(fit.lft))):
            is_same = np.allclose(other.fitted, fit.fitted, atol=NOISE.rounding, rtol=0)
            if is_same and other.parameter_count <= fit.parameter_count:
                fit = other
                break
        model = _reductions.with_a_dead_time(fit.lft)
        return (model and fit_of(model)) or fit


def _branch(fit: LftFit, coupling: Coupling) -> Branch:
    """Without delays the classes differ only in the feedthrough, so they share two branches."""
    lft, has_feedthrough = fit.lft, bool(fit.lft.pattern[PORTS, PORTS])
    if not len(lft.delays):
        coupling = Coupling.GENERAL if has_feedthrough else Coupling.STATE_DELAY
    else:
        coupling = max(coupling, Coupling.of(lft), key=list(Coupling).index)
    is_long = lft.dead_times * fit.problem.envelope_omega > LFT.long_dead_time
    return coupling, int(is_long.sum()), has_feedthrough and coupling is not Coupling.GENERAL
