"""The examples of chapter 7 of Unger's thesis, with our figures beside the published ones.

Run ``python validation/thesis_interpolation.py``. It exits with status 1 if a figure is missed.
All data is synthetic, and is computed here without realize's own evaluation of models.
"""

import sys

import numpy as np
from scipy.linalg import eigh

from realize import structures
from realize.interpolation import Samples, interpolate

# H∞ errors by size: classical Loewner, additional points, Hermite.
TABLE_7_1 = {
    4: (2.342312e-1, 4.496194e-2, 4.011660e-2),
    6: (2.449003e-1, 5.100268e-2, 4.116856e-2),
    8: (3.397454e-1, 4.673353e-2, 4.307346e-2),
    10: (5.561860e-1, 4.454640e-2, 3.694951e-2),
}
TABLE_7_3 = {
    4: (5.863023e-1, 1.596379e-1, 1.751535e-1),
    6: (7.118732e-1, 4.716281e-1, 7.580182e-2),
    8: (2.735014e-1, 3.020142e-2, 3.725486e-2),
    10: (2.110771e-1, 1.796065e-1, 4.085510e-2),
}
SWEEP_POINTS = 2000
DELAY = structures.state_delay(1.0)

missed = []
condition_misses = []


def require(label, holds):
    if not holds:
        missed.append(label)


def realized(H, s, structure=None, *, hermite=False, **options):
    """The interpolant of H at s. Records how well it meets its conditions."""
    values = H(s)
    derivatives = derivative(H, s) if hermite else None
    model = interpolate(Samples(s, values, derivatives=derivatives), structure, **options)
    if options and values.ndim == 3:
        # A chosen point is met along one direction, so the residual there is singular.
        residual = np.linalg.svd(model(model.points) - H(model.points), compute_uv=False)[:, -1]
    else:
        residual = model(model.points).ravel() - H(model.points).ravel()
    condition_misses.append(np.abs(residual).max() / np.abs(values).max())
    if hermite:
        miss = np.abs(model.derivative(s).ravel() - derivatives).max() / np.abs(derivatives).max()
        condition_misses.append(miss)
    return model


def one_sided_hermite(H, s, structure):
    """As in the thesis for K = 3: values on the left, values and derivatives on the right."""
    values, derivatives = H(s), derivative(H, s[1::2])
    left, right = (
        Samples(s[::2], values[::2]),
        Samples(s[1::2], values[1::2], derivatives=derivatives),
    )
    model = interpolate((left, right), structure)
    condition_misses.append(largest_error(model, s, values) / np.abs(values).max())
    condition_misses.append(
        largest_error(model.derivative, right.s, derivatives) / np.abs(derivatives).max()
    )
    return model


def derivative(H, s):
    """Cauchy's formula on a small circle."""
    circle = 1e-3 * np.exp(2j * np.pi * np.arange(16) / 16)
    return np.mean([H(s + step) / step for step in circle], axis=0)


def band(low, high, count):
    return 1j * np.geomspace(low, high, count)


def largest_error(model, s, truth):
    return np.abs(model(s).reshape(truth.shape) - truth).max()


def scalar_delay():
    print("Examples 7.14 and 7.21: a scalar delay equation is recovered")
    a, gain = np.array([2.0, -3.0, 0.5]), 1.5

    def H(s):
        return gain / (s * a[0] - a[1] - np.exp(-s) * a[2])

    for label, s in (("7.14", np.array([0.5, 1.0, 2.0])), ("7.21", band(0.1, 10, 12))):
        model = realized(H, s, DELAY)
        error = np.abs(model.A[:, 0, 0] / (model.C @ model.B).item() - a / gain).max()
        print(f"  {label}: {len(s)} points, size {model.size} (thesis 1), A off by {error:.1e}")
        require(f"Example {label}", model.size == 1 and error < 1e-9)


def beyond_projection():
    print("\nExample 7.25: three conditions on one state")

    def H(s):
        return 1 / (s - 1 - np.exp(-s)) + 1 / (2 * s - 1 - np.exp(-s))

    s = np.array([0.0, 1.0, -1.0])
    model, e = realized(H, s, DELAY), np.e
    ours = model.A[:, 0, 0] / (model.C @ model.B).item()
    near, far = (1 - 1 / e) / (e - 2), (e + 2) * (e + 3) / (-5 - 2 * e)
    first = e - 1 / e - (1 - 1 / e) * near + (e - 1) * far
    printed = np.array([first, -e - 1 / e - near - far, 2 + near + far]) / (2 - e - 1 / e)
    exact = np.linalg.solve(np.column_stack([s, -np.ones(3), -np.exp(-s)]), 1 / H(s))
    for name, row in (("ours", ours), ("system (7.21)", exact), ("as printed", printed)):
        print(f"  {name:14}" + "".join(f"{value:14.9f}" for value in row))
    print("  The printed formula does not solve (7.21). Its conclusion, A₂ ≠ A₃, stands.")
    require("Example 7.25", np.allclose(ours, exact, rtol=1e-9, atol=0))


def delay_model(s, states=500):
    """Example 7.26. All its matrices are polynomials in T, so T's eigenvectors decouple it."""
    T = np.eye(states, k=1) + np.eye(states, k=-1)
    T[0, 0] = T[-1, -1] = 1
    eigenvalues, vectors = np.linalg.eigh(T)
    loop = 101 + 99 * np.exp(-s)
    weights = vectors[:2].sum(axis=0) ** 2
    return sum(
        w / (s * (5 + t) - (t - 5) * loop) for w, t in zip(weights, eigenvalues, strict=True)
    )


def heated_rod(s, states=100):
    """Example 7.30. With K = L D Lᵀ tridiagonal, BᵀK⁻¹B is a sum along the elimination."""
    step = np.pi / (states + 1)
    total, ratio, driven, cooling = 0.0, 0.0, 0.0, 2 * (1 - np.exp(-s))
    for place in step * np.arange(1, states + 1):
        pivot = s + (2 - ratio) / step**2 + cooling * np.sin(place)
        driven = 1 + ratio * driven
        total, ratio = total + driven**2 / pivot, 1 / (step**2 * pivot)
    return total / np.sqrt(states)


def error_table(title, H, low, high, published):
    print(f"\n{title}: largest error on 50,000 points from {low / 1e5:g} to {high * 1e5:g} rad/s")
    names = ("Loewner", "thesis", "additional", "thesis", "Hermite", "thesis", "greedy")
    print("   n" + "".join(f"{name:>11}" for name in names))
    wide = band(low / 1e5, high * 1e5, 50_000)
    truth = H(wide)
    for n, (loewner, additional, hermite) in published.items():
        sides = band(low, high, n)
        models = [
            realized(H, sides),
            realized(H, band(low, high, 3 * n // 2), DELAY),
            one_sided_hermite(H, sides, DELAY),
            realized(H, band(low, high, SWEEP_POINTS), DELAY, order=n),
        ]
        ours = [largest_error(model, wide, truth) for model in models]
        row = (ours[0], loewner, ours[1], additional, ours[2], hermite, ours[3])
        print(f"  {n:2}" + "".join(f"{value:11.2e}" for value in row))
        require(f"{title}, n = {n}", ours[3] < additional and models[3].size <= n)


def difference_equation(title, H, low, structure, size, thesis):
    """Compare the realizations between their points and beyond. Returns the structured ones."""
    print(f"\n{title}: relative error, median and largest in the band, median on 10-100 rad/s")
    inside, beyond = band(low, 10, 5001), band(10, 100, 5001)
    models = {
        "Loewner": realized(H, band(low, 10, size)),
        "additional points": realized(H, band(low, 10, 3 * size // 2), structure),
        "Hermite": one_sided_hermite(H, band(low, 10, size), structure),
        "greedy": realized(H, band(low, 10, SWEEP_POINTS), structure, order=size),
    }
    rows = []
    for (name, model), published in zip(models.items(), (*thesis, "-"), strict=True):
        near, far = (np.abs(model(s).ravel() / H(s) - 1) for s in (inside, beyond))
        rows.append((np.median(near), near.max(), np.median(far)))
        sizes = f"size {model.size:2} (thesis {published:>2})"
        print(f"  {name:18} {sizes}" + "".join(f"{value:10.1e}" for value in rows[-1]))
    # The thesis gives plots, and says "several orders of magnitude" better than Loewner.
    require(f"{title}, error", max(row[2] for row in rows[1:]) < 1e-3 * rows[0][2])
    return list(models.values())[1:]


def duct_response(s):
    return np.sinh(s / 2) / np.cosh(s)


def beam_response(elements=400, length=10):
    """A cantilever of unit density and stiffness, with the size, ports and damping of 7.31."""
    h = length / elements
    scale = np.outer([1, h, 1, h], [1, h, 1, h])
    stiffness = [[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]]
    mass = [[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]]
    K, M = np.zeros((2, 2 * elements + 2, 2 * elements + 2))
    for first in range(0, 2 * elements, 2):
        K[first : first + 4, first : first + 4] += scale * stiffness / h**3
        M[first : first + 4, first : first + 4] += scale * mass * h / 420
    # Solving for 1/ω² keeps the low modes accurate.
    compliances, modes = eigh(M[2:, 2:], K[2:, 2:])
    B, C = np.array([modes[-1], modes[:4].sum(axis=0)]).T, modes[[-1, 0]]

    def H(s):
        gains = 1 / (np.outer(s**2 + 0.05 * s, compliances) + (1 + 0.05 * s)[:, None])
        return (C * gains[:, None]) @ B

    return H


def beam():
    print("\nAs Example 7.31: a 2×2 beam of 400 elements; largest error / peak, 1e-5 to 100 rad/s")
    H, second_order = beam_response(), structures.second_order()
    s = band(1e-5, 100, 2001)
    truth = H(s)
    models = {
        "Loewner, 16 points": realized(H, band(1e-5, 100, 16)),
        "second order, 24 points": realized(H, band(1e-5, 100, 24), second_order),
        "Loewner, greedy": realized(H, band(1e-5, 100, 500), order=32),
        "second order, greedy": realized(H, band(1e-5, 100, 500), second_order, order=32),
    }
    errors = [largest_error(model, s, truth) / np.abs(truth).max() for model in models.values()]
    for (name, model), error in zip(models.items(), errors, strict=True):
        print(f"  {name:24} size {model.size:2} {error:10.1e}")
    print("  Thesis: size 32. On its own beam, second order has a tenth of Loewner's error.")
    require("Example 7.31", max(errors[2:]) < min(errors[:2]))


def main():
    scalar_delay()
    beyond_projection()
    error_table("Example 7.26, Table 7.1", delay_model, 1, 100, TABLE_7_1)
    duct, echo = structures.difference(0.5, 1.5), structures.difference(1.0, 2.0)
    difference_equation("Example 7.28", duct_response, 0.1, duct, 16, (16, 16, 16))
    least = realized(duct_response, band(0.1, 10, 16), duct, minimal=True)
    beyond = band(10, 100, 5001)
    error = np.median(np.abs(least(beyond).ravel() / duct_response(beyond) - 1))
    print(f"  minimal            size {least.size:2} (thesis  4){error:30.1e}")
    require("Example 7.28, least size", least.size <= 4 and error < 1e-9)
    models = difference_equation(
        "Example 7.29", lambda s: (1 - np.exp(-s)) / (1 + np.exp(-2 * s)), 1, echo, 20, (14, 2, 2)
    )
    print(
        "  singular values " + " ".join(f"{value:.0e}" for value in models[0].singular_values[:5])
    )
    require("Example 7.29, size", all(model.size == 2 for model in models))
    error_table("Example 7.30, Table 7.3", heated_rod, 0.1, 1000, TABLE_7_3)
    beam()
    print(f"\nWorst miss of an interpolation condition: {max(condition_misses):.1e} (limit 1e-9)")
    require("interpolation conditions", max(condition_misses) <= 1e-9)
    print("Missed: " + "; ".join(missed) if missed else "Every figure is met.")
    return 1 if missed else 0


if __name__ == "__main__":
    sys.exit(main())
