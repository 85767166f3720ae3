"""Compiled: one Radau IIA step for every node.

In the Legendre basis the collocation equations of a mode are tridiagonal, so a step of any length
costs a few operations for each stage and no matrix is ever factored.
"""

from realize._core.arrays import Array
from realize._core.jit import inner
from realize.simulation._basis import DEGREE, TERMS


@inner
def factor(poles: Array, pivots: Array, h: float) -> None:
    """Eliminate from the last row up. The pivots are a continued fraction of exp(h · pole)."""
    for k in range(DEGREE - 1, -1, -1):
        for mode in range(len(poles)):
            z = h * poles[mode]
            coupled = z * pivots[k + 1, mode] if k < DEGREE - 1 else -1 + 0j
            pivot = 4 * k + 2 + z * (coupled if k else coupled - 1)
            scale = 1 / (pivot.real * pivot.real + pivot.imag * pivot.imag)
            pivots[k, mode] = complex(pivot.real * scale, -pivot.imag * scale)


@inner
def sweep(
    table: Array,
    sources: Array,
    weights: Array,
    poles: Array,
    pivots: Array,
    values: Array,
    spare: Array,
    taps: int,
    h: float,
) -> None:
    """Find each node's polynomial from those of the taps."""
    for node in range(taps, len(table)):
        row = table[node]
        # Six sums at a time stay in registers.
        for k in range(0, TERMS, 6):
            a = b = c = d = e = f = 0.0
            for entry in range(row.first, row.stop):
                weight, source = weights[entry], sources[entry]
                a += weight * values[source, k]
                b += weight * values[source, k + 1]
                c += weight * values[source, k + 2]
                d += weight * values[source, k + 3]
                e += weight * values[source, k + 4]
                f += weight * values[source, k + 5]
            values[node, k], values[node, k + 1], values[node, k + 2] = a, b, c
            values[node, k + 3], values[node, k + 4], values[node, k + 5] = d, e, f
        if row.mode >= 0 and row.partner <= node:
            real, paired = row.partner, 1.0 if row.partner < node else 0.0
            for k in range(TERMS):
                spare[k] = complex(h * values[real, k], h * paired * values[node, k])
            start = complex(table[real].state, paired * row.state)
            _collocate(spare, pivots, row.mode, h * poles[row.mode], start)
            for k in range(TERMS):
                values[node, k] = spare[k].imag
                values[real, k] = spare[k].real


@inner
def _collocate(v: Array, pivots: Array, mode: int, z: complex, start: complex) -> None:
    """Replace the drive in dv/dθ = z v + drive by the response.

    The unknowns e are the coefficients of dv/dθ over 4k + 2, so that v[k] = e[k − 1] − e[k + 1].
    """
    # The last two Legendre polynomials agree at the Radau nodes.
    v[DEGREE - 1] += v[DEGREE]
    carried = 0j
    for k in range(DEGREE - 1, 0, -1):
        carried = pivots[k, mode] * v[k] - pivots[k, mode] * z * carried
        v[k] = carried
    current = pivots[0, mode] * (v[0] + z * (start - carried))
    before = start + current
    for k in range(1, DEGREE):
        following = v[k] + pivots[k, mode] * z * current
        v[k - 1] = before - following
        before, current = current, following
    v[DEGREE - 1], v[DEGREE] = before, current
