"""Independent checks of a favourable verdict, from the equations as they stand.

They share no reduction and no search with `stability` and `passivity`. They are cheap because they
look only around a measured band, so they can withdraw a verdict but not give one.
"""

from dataclasses import replace

import numpy as np

from realize._core.arrays import Array
from realize._core.notes import Note
from realize.analysis._passivity._check import Passivity
from realize.analysis._passivity._index import hermitian_part, spectral_norms
from realize.analysis._roots._determinant import Determinant
from realize.analysis._roots._stability import Stability, stability
from realize.analysis._structure._equations import Equations
from realize.analysis._structure._regularity import Classification, classify
from realize.analysis._tolerances import CONFIRMATION_MARGIN
from realize.errors import RealizeError, SingularError
from realize.linalg.equilibrate import largest_entries
from realize.models import DDAE, StructuredModel, as_ddae
from realize.models.internal import Model

# Right of this many inverse delays, a delayed term is below the smallest floating-point number.
_UNDERFLOW = 750.0


def _unstable_root_counts(model: DDAE, top: float) -> list[int | None]:
    """The number of unstable roots of each block; None if a root is on the axis."""
    parts = Equations.of(model).irreducible_parts()
    return [_count_in_rectangle(part, top) for part in parts.blocks(~parts.ordinary())]


def _count_in_rectangle(part: Equations, top: float) -> int | None:
    """The roots right of the axis, up to twice `top` or as far as the samples allow."""
    delays, n = part.delays[part.delayed_terms], part.size
    height, width, steps = 2 * top, 1e6 * top, 4 * n
    if len(delays):
        # The phase of the determinant turns by at most n times the longest delay.
        steps = int(np.clip(2e5 / n**2, 100, 2000))
        height = min(height + 4 / delays.max(), steps / (n * delays.max()))
        steps, width = int(n * height * delays.max()) + 4 * n, _UNDERFLOW / delays.min() + height
    across = np.geomspace(1e-2 * height / steps, width, 40)
    upper = np.concatenate(
        [
            width + 1j * np.linspace(0, height, 2 * n + 1),
            across[-2::-1] + 1j * height,
            1j * np.linspace(height, 0, steps + 1),
        ]
    )
    return Determinant.of(part).roots_inside(np.append(upper, upper[-2:0:-1].conj()))


def confirmed_passivity(model: DDAE, verdict: Passivity, omega: Array) -> Passivity:
    """`verdict`, or an undecided one if it says passive but direct samples do not.

    A passive model has no root in the right half-plane, and keeps its bound throughout it. It is
    sampled beside the axis and along a ray, from far below the band `omega` to far above it.
    """
    if not verdict.passive:
        return verdict
    low, top = omega[omega > 0][[0, -1]]
    radii = np.geomspace(low / 100, 100 * top, 60)
    beside = (CONFIRMATION_MARGIN + 1j) * np.append(radii, np.linspace(low, 3 * top, 120))
    try:
        H = model(np.append(beside, np.exp(0.8j) * radii[::2]))
    except SingularError:
        H = np.full((1, 1, 1), np.nan)
    if not np.isfinite(H).all():
        excess = np.inf
    elif verdict.kind == "S":
        excess = spectral_norms(H).max() - 1
    else:
        sizes = np.sqrt(largest_entries(np.abs(H) + np.abs(H.mT), axis=2))
        excess = -np.linalg.eigvalsh(hermitian_part(H) / sizes.mT / sizes).min()
    if excess <= CONFIRMATION_MARGIN and not any(_unstable_root_counts(model, top)):
        return verdict
    reason = "the search found no violation, but a direct evaluation does not confirm that"
    return replace(verdict, passive=False, decided=False, reason=reason)


def verdicts_on_fit(
    model: Model, top: float
) -> tuple[Classification | None, Stability | None, list[Note]]:
    """The type and the confirmed stability of a model of data up to `top` rad/s.

    A stable verdict becomes undecided unless the argument principle agrees, up to twice `top`.
    Where a verdict is None, a note says why.
    """
    if isinstance(model, StructuredModel) and not model.is_ddae:
        text = (
            f"The {model.structure.name} structure has no DDAE form, so its stability was "
            "neither checked nor enforced."
        )
        return None, None, [Note("stability_unknown", text)]
    classification = None
    try:
        classification = classify(model)
        verdict = stability(model)
        if verdict.stable and not set(_unstable_root_counts(as_ddae(model), top)) <= {0}:
            reason = (
                "Too close to call: the search for roots found none in the right half-plane, but a "
                "direct count does not confirm that."
            )
            verdict = replace(
                verdict, stable=False, decided=False, strongly_stable=False, reason=reason
            )
        return classification, verdict, []
    except RealizeError as error:
        text = f"Stability could not be analysed. {error}"
        return classification, None, [Note("stability_unknown", text)]
