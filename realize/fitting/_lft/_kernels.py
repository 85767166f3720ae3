"""The compiled loops of an LFT's response and Jacobian. Frequency is the last axis of each array.

A search evaluates thousands of small models. Running each scalar step over all frequencies, and
skipping the zero blocks, is several times quicker than one LAPACK call for each frequency.
"""

from realize._core.arrays import Array
from realize._core.jit import entry


@entry
def eliminate(
    matrix: Array, diagonal: Array, nonzero: Array, work: Array, left: Array, right: Array
) -> None:
    """Gaussian elimination of the internal variables, for K = diag(`diagonal`) − A.

    It leaves H = D + C K⁻¹ B in the last rows and columns of `work`, [C K⁻¹, I]ᵀ in `left` and
    [K⁻¹ B; I] in `right`, which come as zeros. `nonzero` is the matrix's pattern, and fills in.
    There is no pivoting: a pivot vanishes only where a leading part of the model has an undamped
    root exactly on a sample, and the result is then not finite.
    """
    size, count = diagonal.shape
    rows, columns = matrix.shape
    for i in range(rows):
        for j in range(columns):
            for f in range(count):
                work[i, j, f] = matrix[i, j]
    for k in range(size):
        for f in range(count):
            pivot = diagonal[k, f] - work[k, k, f]
            work[k, k, f] = pivot.conjugate() * (1 / (pivot.real**2 + pivot.imag**2))
        for j in range(k + 1, columns):
            if not nonzero[k, j]:
                continue
            for f in range(count):
                work[k, j, f] *= work[k, k, f]
            for i in range(k + 1, rows):
                if nonzero[i, k]:
                    nonzero[i, j] = True
                    for f in range(count):
                        work[i, j, f] += work[i, k, f] * work[k, j, f]
    for port in range(columns - size):
        for f in range(count):
            right[size + port, port, f] = 1
        for k in range(size - 1, -1, -1):
            for j in range(k + 1, columns):
                if nonzero[k, j] and (j < size or j == size + port):
                    for f in range(count):
                        right[k, port, f] += work[k, j, f] * right[j, port, f]
    for port in range(rows - size):
        for f in range(count):
            left[size + port, port, f] = 1
        for k in range(size - 1, -1, -1):
            for i in range(k + 1, rows):
                if nonzero[i, k] and (i < size or i == size + port):
                    for f in range(count):
                        left[k, port, f] += left[i, port, f] * work[i, k, f]
            for f in range(count):
                left[k, port, f] *= work[k, k, f]


@entry
def outer_products(
    left: Array, right: Array, weights: Array, rows: Array, columns: Array, out: Array
) -> None:
    """out[k] = weights · left[rows[k]] ⊗ right[columns[k]], the derivative by one matrix entry."""
    outputs, inputs, count = weights.shape
    for k in range(len(rows)):
        i, j = rows[k], columns[k]
        for a in range(outputs):
            for b in range(inputs):
                for f in range(count):
                    out[k, a, b, f] = left[i, a, f] * right[j, b, f] * weights[a, b, f]
