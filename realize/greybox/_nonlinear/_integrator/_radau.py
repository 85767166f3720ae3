"""The parts of one Radau IIA step (order 5) of a reduced model, as tapes. `_march` runs them.

The unknowns are the tops at the three stages, from which the states follow by quadrature. In the
eigenvectors of the method's matrix, Newton's equations split into a real and a complex system,
each as large as the model has variables. The error estimate is Hairer and Wanner's.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce

import numpy as np

from realize._core.arrays import Array
from realize.greybox._nonlinear._integrator._bytecode import Assembler
from realize.greybox._nonlinear._integrator._time_stepping import NODES, Rows, Tape
from realize.greybox._nonlinear._structure._casadi import Expression, ca, column, finite_part
from realize.greybox._nonlinear._structure._index_reduction import ReducedDAE

_STAGES, _POWERS = np.array(NODES[1:]), np.arange(3)
_QUADRATIC = np.linalg.inv(_STAGES[:, None] ** _POWERS)
_CUBIC = np.linalg.inv(np.array(NODES)[:, None] ** np.arange(4))
_RADAU = _STAGES[:, None] ** (_POWERS + 1) / (_POWERS + 1) @ _QUADRATIC
_VALUES, _VECTORS = np.linalg.eig(_RADAU)
_REAL, _PAIR = np.abs(_VALUES.imag).argmin(), _VALUES.imag.argmin()
# In this basis the method multiplies by _GAMMA, and by _SPIN as a complex number.
_BASIS = np.column_stack(
    [_VECTORS[:, _REAL].real, _VECTORS[:, _PAIR].real, _VECTORS[:, _PAIR].imag]
)
_GAMMA, _SPIN = float(_VALUES[_REAL].real), complex(_VALUES[_PAIR].conjugate())

# Errors count against a signal's recent size, which fades by this factor in each step...
_FADING = 0.98
# ...but not below this share of its largest size, nor below the rounding of its equations.
_LEAST_SHARE, _ROUNDING = 1e-6, 1e-14
# An algebraic variable is solved for exactly. Its steps need only keep it on its branch.
_ON_BRANCH = 0.1


@dataclass(frozen=True)
class StepProgram:
    """Plain arrays, so that a worker needs neither CasADi nor the user's code."""

    instructions: Array
    tapes: Array
    rows: Rows
    blocks: dict[str, slice]
    blank: Array


def step_program(reduced: ReducedDAE, rtol: float) -> StepProgram:
    step = _Step(reduced, rtol)
    code, bounds = step.code, np.zeros((len(Tape), 2), dtype=np.int64)
    first = 0
    for tape in step.tapes():
        bounds[tape], first = (first, len(code.instructions)), len(code.instructions)
    rows = Rows(*(code.rows[name].start for name in Rows._fields))
    instructions = np.array(code.instructions, dtype=np.int64)
    return StepProgram(instructions, bounds, rows, code.rows, code.blank())


class _Step:
    def __init__(self, reduced: ReducedDAE, rtol: float) -> None:
        self.reduced, self.code, self.newton = reduced, Assembler(), 0.02 * rtol
        # The estimate is of order 3. So is the stored past, but the states are of order 5.
        self.tolerance = min(rtol**0.75 / 10, 3 * rtol if reduced.echoes else 1.0)
        self.n, self.count = n, count = len(reduced.orders), len(reduced.states)
        block, width, constraints = self.code.block, reduced.f.numel(), reduced.h.numel()
        self.q, self.p = block("q", count + n), block("p", reduced.p.numel())
        self.size, self.peak = block("size", count + n), block("peak", count + n)
        self.last = ca.reshape(block("last", 3 * n), 3, n).T
        block("alive", 1)
        self.Z = ca.reshape(block("Z", 3 * n), 3, n).T
        self.f = ca.reshape(block("forcing", 4 * width), width, 4)
        self.h, self.share = block("h", 1), block("share", 1)
        self.r, self.noise = block("r", max(3 * n, constraints)), block("noise", n)
        self.gap, self.kept = block("gap", n), block("kept", n)
        block("norm", 1)
        block("piece", 4 * len(reduced.echoes))
        block("signals", len(reduced.shown) + reduced.equations.outputs.numel())
        for name, order in {"real": n, "complex": 2 * n, "tops": n, "normal": constraints}.items():
            self.code.matrix(name, order)
        self.above = [reduced.keys.index(k._replace(order=k.order + 1)) for k in reduced.states]
        self.owners = [key.place for key in reduced.keys]
        self.is_rate = np.array(reduced.orders) > 0
        self.slopes = finite_part(ca.jacobian(reduced.g, reduced.q))

    def tapes(self) -> Iterator[Tape]:
        """Emit the instructions of each tape, and then name it."""
        code, z = self.code, self.q[self.count :]
        code.assign(Z=self._predicted())
        yield Tape.PREDICT
        self._factor()
        yield Tape.FACTOR
        self._iterate()
        yield Tape.ITERATE
        self._judge()
        yield Tape.JUDGE
        self._accept()
        yield Tape.ACCEPT
        code.assign(gap=self._at(self.reduced.g, self.q, 0), kept=z)
        yield Tape.ANCHOR
        code.assign(kept=z)
        yield Tape.KEEP
        code.assign(q=column([self.q[: self.count], self.kept]))
        yield Tape.RESTORE
        self._settle()
        yield Tape.SETTLE
        outputs = self._at(self.reduced.equations.outputs, self.q, 0)
        code.assign(signals=column([self.q[self.reduced.shown], outputs]))
        yield Tape.OUTPUT

    def _at(self, expression: Expression, q: Expression, node: int) -> Expression:
        symbols = column([self.reduced.q, self.reduced.f, self.reduced.p])
        return ca.substitute(expression, symbols, column([q, self.f[:, node], self.p]))

    def _stages(self, Z: Expression) -> Expression:
        """q at each stage, in columns."""
        rows = [None] * self.count + [Z[j, :] for j in range(self.n)]
        for k in reversed(range(self.count)):
            rows[k] = self.q[k] + self.h * (rows[self.above[k]] @ _RADAU.T)
        return ca.vertcat(*rows)

    def _predicted(self) -> Expression:
        """From the last step, if `share`, the ratio of the two, is not zero."""
        there = ca.horzcat(*((1 + self.share * _STAGES) ** k for k in range(3))).T
        moved = (self.last @ _QUADRATIC.T) @ there - self.last[:, 2]
        # A stiff state's rate, if solved from the equations, magnifies the state's error.
        base = [
            self.last[j, 2] if self.is_rate[j] else self.q[self.count + j] for j in range(self.n)
        ]
        return moved + column(base)

    def _factor(self) -> None:
        reduced, q = self.reduced, self._stages(self.Z)[:, 1]
        slopes, depths = self._at(self.slopes, q, 2), reduced.depths.tolist()
        gather = ca.sparsify(ca.DM(np.eye(self.n)[self.owners]))

        def matrix(factors: Array) -> Expression:
            weights = column(self.h**d * factor for d, factor in zip(depths, factors, strict=True))
            return slopes @ ca.diag(weights) @ gather

        spun = _SPIN**reduced.depths
        a, b = matrix(spun.real), matrix(spun.imag)
        self.code.assign(
            real=matrix(_GAMMA**reduced.depths),
            complex=ca.blockcat(a, -b, b, a),
            noise=self._rounding(q, 2),
        )
        self.code.factor("real")
        self.code.factor("complex")
        self.code.solve("real", "noise")

    def _rounding(self, q: Expression, node: int) -> Expression:
        """What rounding may leave of each residual, by the size of its terms."""
        reduced = self.reduced
        symbols = column([reduced.q, reduced.f, reduced.p])
        terms = finite_part(ca.fabs(ca.jacobian(reduced.g, symbols)) @ ca.fabs(symbols))
        # Uneven factors, so that the rows cannot cancel each other.
        factors = _ROUNDING * (2 + np.sin(np.arange(self.n) ** 2))
        return self._at(terms, q, node) * factors

    def _iterate(self) -> None:
        stages, n = self._stages(self.Z), self.n
        g = ca.horzcat(*(self._at(self.reduced.g, stages[:, k], k + 1) for k in range(3)))
        self.code.assign(r=ca.vec(g @ np.linalg.inv(_BASIS).T))
        self.code.solve("real", "r")
        self.code.solve("complex", "r", n)
        change = ca.reshape(self.r[: 3 * n], n, 3) @ _BASIS.T
        Z, norms = self.Z - change, []
        for j in range(n):
            moved, size = _largest(change[j, :]), _largest(Z[j, :])
            if self.is_rate[j]:
                size += self.size[self.above.index(self.count + j)] / self.h
            else:
                size += self.size[self.count + j]
            norms.append(moved / (self.newton * size + ca.fabs(self.noise[j]) + 1e-290))
        self.code.assign(Z=Z, norm=_largest(column(norms)))

    def _judge(self) -> None:
        reduced, stages, count = self.reduced, self._stages(self.Z), self.count
        early, lag = stages @ _QUADRATIC[0], self.h * _GAMMA
        offsets = [ca.SX(0)] * len(reduced.keys)
        for k in reversed(range(count)):
            if (above := self.above[k]) < count:
                offsets[k] = lag * (offsets[above] + self.q[above] - early[above])
        there = column([self.q[:count, 0] + column(offsets[:count]), early[count:]])
        self.code.assign(r=self._at(reduced.g, there, 0))
        self.code.solve("real", "r")
        # A refused step counts too: it tells how large a signal that starts from zero will be.
        size = ca.fmax(self.size, ca.fabs(stages[:, 2]))
        norms = [ca.SX(0)]
        for k, (key, depth) in enumerate(zip(reduced.keys, reduced.depths.tolist(), strict=True)):
            error = ca.fabs(offsets[k] - lag**depth * self.r[key.place])
            floor = 10 * self.h**depth * ca.fabs(self.noise[key.place]) + 1e-290
            if depth:
                norms.append(error / (self.tolerance * size[k] + floor))
            elif key in reduced.echoes or not key.order:
                # `share` falls with a very short step, so that a jump can be passed.
                allowed = self.tolerance**0.75 if key in reduced.echoes else _ON_BRANCH
                norms.append(self.share * error / (allowed * size[k] + floor))
        self.code.assign(norm=_largest(column(norms)), size=finite_part(size))

    def _accept(self) -> None:
        reduced, stages = self.reduced, self._stages(self.Z)
        read = [reduced.keys.index(key) for key in reduced.echoes]
        piece = ca.horzcat(self.q[read, :], stages[read, :]) @ _CUBIC.T
        peak = ca.fmax(self.peak, ca.fabs(stages[:, 2]))
        self.code.assign(
            q=stages[:, 2],
            last=self.Z,
            piece=piece @ ca.diag(column(self.h**-k for k in range(4))),
            peak=peak,
            size=ca.fmax(ca.fmax(_FADING * self.size, ca.fabs(stages[:, 2])), _LEAST_SHARE * peak),
            norm=0,
        )
        if reduced.h.numel():
            self._project()

    def _project(self) -> None:
        """Back onto the constraints. Positions are not moved to mend velocities."""
        reduced, count = self.reduced, self.count
        own = reduced.row_depths[: reduced.h.numel(), None] == reduced.depths[:count]
        slopes = ca.jacobian(reduced.h, reduced.q[:count]) * ca.sparsify(ca.DM(1.0 * own))
        slopes = self._at(finite_part(slopes), self.q, 3)
        weighted = slopes @ ca.diag(self.size[:count] ** 2)
        normal = weighted @ slopes.T
        self.code.assign(
            normal=normal + 1e-13 * ca.diag(ca.diag(normal)), r=self._at(reduced.h, self.q, 3)
        )
        self.code.factor("normal")
        self.code.solve("normal", "r")
        change, jump = weighted.T @ self.r[: reduced.h.numel()], ca.SX(0)
        if any(key.lag for key in reduced.equations.keys_in(reduced.h)):
            floors = 1e6 * self.h * ca.fabs(self.noise[self.owners[:count]]) + 1e-290
            jump = _largest(change / (1e-3 * self.size[:count] + floors))
        self.code.assign(q=self.q[:count] - change, norm=jump)

    def _settle(self) -> None:
        """A Newton step for the tops alone, towards the `share` of the `gap` that is to remain."""
        count, g = self.count, self._at(self.reduced.g, self.q, 0)
        self.code.assign(
            tops=self._at(self.slopes[:, count:], self.q, 0),
            r=column([g - self.share * self.gap, self._rounding(self.q, 0)]),
        )
        self.code.factor("tops")
        self.code.solve("tops", "r")
        self.code.solve("tops", "r", self.n)
        change, noise = self.r[: self.n], ca.fabs(self.r[self.n : 2 * self.n])
        z = self.q[count:] - change
        allowed = 50 * self.newton * (ca.fabs(z) + self.size[count:]) + noise + 1e-290
        self.code.assign(q=column([self.q[:count], z]), norm=_largest(change / allowed))


def _largest(values: Expression) -> Expression:
    return reduce(ca.fmax, ca.fabs(ca.densify(values)).nonzeros())
