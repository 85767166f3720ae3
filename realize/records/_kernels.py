"""The compiled loops over samples."""

from realize._core.arrays import Array
from realize._core.jit import entry

# Decayed states are set to zero before they become subnormal, which is slow.
_TINY = 1e-150


@entry
def march(
    powers: Array, work: Array, knots: Array, pieces: Array, at: Array, readout: Array, out: Array
) -> None:
    """Solve z' = Z z from ``work[0]`` at tick 0, and put ``readout @ z`` at `at` into `out`.

    ``powers[0]`` is e^(Z·tick), and the rest is room for its powers. At each of `knots`, the last
    entries of z, which generate the input, are replaced by a row of `pieces`.
    """
    size, z, new = work.shape[1], work[0], work[1]
    for n in range(1, len(powers)):
        for i in range(size):
            for j in range(size):
                total = 0.0
                for k in range(size):
                    total += powers[n - 1, i, k] * powers[0, k, j]
                powers[n, i, j] = total if abs(total) > _TINY else 0.0
    now, knot, states = 0, 0, size - pieces.shape[1]
    for sample in range(len(at)):
        if at[sample] < 0:
            continue
        while True:
            if knot < len(knots) and knots[knot] <= now:
                for i in range(states, size):
                    z[i] = pieces[knot, i - states]
                knot += 1
                continue
            goal = min(at[sample], knots[knot]) if knot < len(knots) else at[sample]
            ticks = min(goal - now, len(powers))
            if ticks <= 0:
                break
            for i in range(size):
                total = 0.0
                for k in range(size):
                    total += powers[ticks - 1, i, k] * z[k]
                new[i] = 0.0 if abs(total) < _TINY else total
            z, new, now = new, z, now + ticks
        for row in range(len(readout)):
            total = 0.0
            for k in range(size):
                total += readout[row, k] * z[k]
            out[row, sample] = total
