"""One step of the three-stage Radau IIA method (order 5), as routines for `_time_stepping`.

The unknowns Z are the highest derivatives at the stages. The states follow by quadrature with the
method's matrix A: V = v + h V′ Aᵀ. In the eigenvectors of A, Newton's equations split into a real
and a complex system, each with one unknown for each variable. The error estimate is Hairer and
Wanner's.
"""

from collections.abc import Iterator
from functools import reduce

import numpy as np

from realize._core.arrays import Array
from realize.greybox._nonlinear._integrator._bytecode import Assembler
from realize.greybox._nonlinear._integrator._time_stepping import NODES, Routine, Rows
from realize.greybox._nonlinear._structure._casadi import Expression, ca, column, finite_part
from realize.greybox._nonlinear._structure._index_reduction import ReducedDAE

_STAGES, _POWERS = np.array(NODES[1:]), np.arange(3)
# From values at the stages, and at all nodes, to the coefficients of their polynomial.
_QUADRATIC = np.linalg.inv(_STAGES[:, None] ** _POWERS)
_CUBIC = np.linalg.inv(np.array(NODES)[:, None] ** np.arange(4))
_RADAU = _STAGES[:, None] ** (_POWERS + 1) / (_POWERS + 1) @ _QUADRATIC
_VALUES, _VECTORS = np.linalg.eig(_RADAU)
_REAL, _PAIR = np.abs(_VALUES.imag).argmin(), _VALUES.imag.argmin()
# In this basis the Radau matrix is its real eigenvalue, and a product with a complex one.
_BASIS = np.column_stack([_VECTORS[:, [_REAL, _PAIR]].real, _VECTORS[:, _PAIR].imag])
_REAL_VALUE, _COMPLEX_VALUE = float(_VALUES[_REAL].real), complex(_VALUES[_PAIR].conjugate())

# Errors count against a signal's recent size, which decays by this factor in each step, but not
# below this share of its peak.
_SIZE_DECAY, _LEAST_SHARE = 0.98, 1e-6
# The rounding error of a residual, as a share of its terms. It sets a floor under tolerances.
_ROUNDING = 1e-14
# The tolerance of Newton's iteration, as a share of rtol.
_NEWTON_SHARE = 0.02
# An algebraic variable is solved for exactly. Its steps need only keep it on its branch.
_ALGEBRAIC_TOLERANCE = 0.1
# A projection that moves a state by more than this share of its size is a jump.
_JUMP = 1e-3
_TINY = 1e-290


class StepProgram:
    """The bytecode of a step, in plain arrays: a worker needs neither CasADi nor the user's code.

    The local error is to stay within `rtol`. `routines` holds the range of instructions of each
    `Routine`, and `blocks` the named rows.
    """

    def __init__(self, reduced: ReducedDAE, rtol: float) -> None:
        step, first = _StepAssembler(reduced, rtol), 0
        code, self.routines = step.code, np.zeros((len(Routine), 2), dtype=np.int64)
        for routine in step.routines():
            self.routines[routine], first = (first, len(code.instructions)), len(code.instructions)
        self.instructions = np.array(code.instructions, dtype=np.int64)
        self.rows = Rows(*(code.rows[name].start for name in Rows._fields))
        self.blocks, self.initial_memory = code.rows, np.zeros(code.size)
        self.initial_memory[list(code.constants.values())] = list(code.constants)


class _StepAssembler:
    """Lays out the memory, and emits each `Routine`.

    The blocks up to "alive" are a member's state: q, p, the recent `size` and the `peak` of each
    entry of q, and the `last` step's Z. The rest is work space. `share` is a routine's argument.
    """

    def __init__(self, reduced: ReducedDAE, rtol: float) -> None:
        self.reduced, self.code, self.newton_tol = reduced, Assembler(), _NEWTON_SHARE * rtol
        # The estimate is of order 3. So is the stored past, but the states are of order 5.
        self.tolerance = min(rtol**0.75 / 10, 3 * rtol if reduced.delayed_keys else 1.0)
        self.n, self.count = n, count = len(reduced.orders), len(reduced.states)
        block, width, constraints = self.code.block, reduced.f.numel(), reduced.h.numel()
        self.q, self.p = block("q", count + n), block("p", reduced.p.numel())
        self.size, self.peak = block("size", count + n), block("peak", count + n)
        self.last = ca.reshape(block("last", 3 * n), 3, n).T
        block("alive", 1)
        self.Z = ca.reshape(block("Z", 3 * n), 3, n).T
        self.f = ca.reshape(block("forcing", 4 * width), width, 4)
        self.h, self.share = block("h", 1), block("share", 1)
        self.r, self.rounding = block("r", max(3 * n, constraints)), block("rounding", n)
        self.defect, self.saved = block("defect", n), block("saved", n)
        block("norm", 1)
        block("piece", 4 * len(reduced.delayed_keys))
        block("signals", len(reduced.reported) + reduced.equations.outputs.numel())
        matrices = {"real": n, "complex": 2 * n, "highest": n, "normal": constraints}
        for name, order in matrices.items():
            self.code.matrix(name, order)
        self.rate_places, self.owners = reduced.rate_places, [key.place for key in reduced.keys]
        self.is_rate = np.array(reduced.orders) > 0
        self.symbols = column([reduced.q, reduced.f, reduced.p])
        self.slopes = finite_part(ca.jacobian(reduced.g, reduced.q))

    def routines(self) -> Iterator[Routine]:
        """Emit the instructions of each routine, and then yield its name."""
        code, z = self.code, self.q[self.count :]
        code.assign(Z=self._predicted_stages())
        yield Routine.PREDICT
        self._factor()
        yield Routine.FACTOR
        self._iterate()
        yield Routine.ITERATE
        self._estimate_error()
        yield Routine.ERROR
        self._accept()
        yield Routine.ACCEPT
        code.assign(defect=self._at(self.reduced.g, self.q, 0), saved=z)
        yield Routine.ANCHOR
        code.assign(saved=z)
        yield Routine.SAVE
        code.assign(q=column([self.q[: self.count], self.saved]))
        yield Routine.RESTORE
        self._resolve()
        yield Routine.RESOLVE
        outputs = self._at(self.reduced.equations.outputs, self.q, 0)
        code.assign(signals=column([self.q[self.reduced.reported], outputs]))
        yield Routine.OUTPUT

    def _at(self, expression: Expression, q: Expression, node: int) -> Expression:
        """`expression` at the point q, with the forcing of one of the `NODES`."""
        return ca.substitute(expression, self.symbols, column([q, self.f[:, node], self.p]))

    def _stages(self, Z: Expression) -> Expression:
        """q at each stage, in columns."""
        rows = [None] * self.count + [Z[j, :] for j in range(self.n)]
        for k in reversed(range(self.count)):
            rows[k] = self.q[k] + self.h * (rows[self.rate_places[k]] @ _RADAU.T)
        return ca.vertcat(*rows)

    def _predicted_stages(self) -> Expression:
        """Z by extrapolation from the last step. `share` is the ratio of the two steps, or 0."""
        there = ca.horzcat(*((1 + self.share * _STAGES) ** k for k in range(3))).T
        moved = (self.last @ _QUADRATIC.T) @ there - self.last[:, 2]
        # A stiff state's rate, if solved from the equations, magnifies the state's error.
        z = self.q[self.count :]
        return moved + column(self.last[j, 2] if self.is_rate[j] else z[j] for j in range(self.n))

    def _factor(self) -> None:
        """Factor Σ (h λ)^depth ∂g/∂q at the middle stage, for both eigenvalues λ of A."""
        reduced, q = self.reduced, self._stages(self.Z)[:, 1]
        slopes, depths = self._at(self.slopes, q, 2), reduced.depths.tolist()
        gather = ca.sparsify(ca.DM(np.eye(self.n)[self.owners]))

        def matrix(factors: Array) -> Expression:
            weights = column(self.h**d * factor for d, factor in zip(depths, factors, strict=True))
            return slopes @ ca.diag(weights) @ gather

        powers = _COMPLEX_VALUE**reduced.depths
        a, b = matrix(powers.real), matrix(powers.imag)
        self.code.assign(
            real=matrix(_REAL_VALUE**reduced.depths),
            complex=ca.blockcat(a, -b, b, a),
            rounding=self._residual_rounding(q, 2),
        )
        self.code.factor("real")
        self.code.factor("complex")
        self.code.solve("real", "rounding")

    def _residual_rounding(self, q: Expression, node: int) -> Expression:
        """A bound on the rounding error of each residual, by the size of its terms."""
        slopes = ca.jacobian(self.reduced.g, self.symbols)
        terms = finite_part(ca.fabs(slopes) @ ca.fabs(self.symbols))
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
            moved, size = _max_norm(change[j, :]), _max_norm(Z[j, :])
            if self.is_rate[j]:
                size += self.size[self.rate_places.index(self.count + j)] / self.h
            else:
                size += self.size[self.count + j]
            norms.append(moved / (self.newton_tol * size + ca.fabs(self.rounding[j]) + _TINY))
        self.code.assign(Z=Z, norm=_max_norm(column(norms)))

    def _estimate_error(self) -> None:
        """The difference from an embedded formula of order 3, filtered by the real matrix."""
        reduced, stages, count = self.reduced, self._stages(self.Z), self.count
        early, lag = stages @ _QUADRATIC[0], self.h * _REAL_VALUE
        offsets = [ca.SX(0)] * len(reduced.keys)
        for k in reversed(range(count)):
            if (above := self.rate_places[k]) < count:
                offsets[k] = lag * (offsets[above] + self.q[above] - early[above])
        there = column([self.q[:count, 0] + column(offsets[:count]), early[count:]])
        self.code.assign(r=self._at(reduced.g, there, 0))
        self.code.solve("real", "r")
        # A refused step counts too: it tells how large a signal that starts from zero will be.
        size = ca.fmax(self.size, ca.fabs(stages[:, 2]))
        norms = [ca.SX(0)]
        for k, (key, depth) in enumerate(zip(reduced.keys, reduced.depths.tolist(), strict=True)):
            error = ca.fabs(offsets[k] - lag**depth * self.r[key.place])
            floor = 10 * self.h**depth * ca.fabs(self.rounding[key.place]) + _TINY
            if depth:
                norms.append(error / (self.tolerance * size[k] + floor))
            elif (is_read := key in reduced.delayed_keys) or not key.order:
                allowed = self.tolerance**0.75 if is_read else _ALGEBRAIC_TOLERANCE
                # `share` falls with a very short step, so that a jump can be passed.
                norms.append(self.share * error / (allowed * size[k] + floor))
        self.code.assign(norm=_max_norm(column(norms)), size=finite_part(size))

    def _accept(self) -> None:
        """Move q to the last stage, and form the cubics of the signals whose past is read."""
        reduced, stages = self.reduced, self._stages(self.Z)
        read = [reduced.keys.index(key) for key in reduced.delayed_keys]
        piece = ca.horzcat(self.q[read, :], stages[read, :]) @ _CUBIC.T
        piece = piece @ ca.diag(column(self.h**-k for k in range(4)))
        q, peak = stages[:, 2], ca.fmax(self.peak, ca.fabs(stages[:, 2]))
        size = ca.fmax(ca.fmax(_SIZE_DECAY * self.size, ca.fabs(q)), _LEAST_SHARE * peak)
        self.code.assign(q=q, last=self.Z, piece=piece, peak=peak, size=size, norm=0)
        if reduced.h.numel():
            self._project()

    def _project(self) -> None:
        """Project the states onto h = 0, depth by depth: no position moves to mend a velocity."""
        reduced, count = self.reduced, self.count
        own = reduced.row_depths[: reduced.h.numel(), None] == reduced.depths[:count]
        slopes = ca.jacobian(reduced.h, reduced.q[:count]) * ca.sparsify(ca.DM(1.0 * own))
        slopes = self._at(finite_part(slopes), self.q, 3)
        weighted = slopes @ ca.diag(self.size[:count] ** 2)
        normal = weighted @ slopes.T
        normal += 1e-13 * ca.diag(ca.diag(normal))
        self.code.assign(normal=normal, r=self._at(reduced.h, self.q, 3))
        self.code.factor("normal")
        self.code.solve("normal", "r")
        change, jump = weighted.T @ self.r[: reduced.h.numel()], ca.SX(0)
        if any(key.lag for key in reduced.equations.keys_in(reduced.h)):
            floors = 1e6 * self.h * ca.fabs(self.rounding[self.owners[:count]]) + _TINY
            jump = _max_norm(change / (_JUMP * self.size[:count] + floors))
        self.code.assign(q=self.q[:count] - change, norm=jump)

    def _resolve(self) -> None:
        """One Newton step for z alone, towards g = `share` · `defect`."""
        count, g = self.count, self._at(self.reduced.g, self.q, 0)
        self.code.assign(
            highest=self._at(self.slopes[:, count:], self.q, 0),
            r=column([g - self.share * self.defect, self._residual_rounding(self.q, 0)]),
        )
        self.code.factor("highest")
        self.code.solve("highest", "r")
        self.code.solve("highest", "r", self.n)
        change, floor = self.r[: self.n], ca.fabs(self.r[self.n : 2 * self.n])
        z = self.q[count:] - change
        allowed = 50 * self.newton_tol * (ca.fabs(z) + self.size[count:]) + floor + _TINY
        self.code.assign(q=column([self.q[:count], z]), norm=_max_norm(change / allowed))


def _max_norm(values: Expression) -> Expression:
    return reduce(ca.fmax, ca.fabs(ca.densify(values)).nonzeros())
