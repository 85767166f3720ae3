"""The quasi-Weierstraß form of a model."""

from typing import Any

from realize._core.arrays import frozen
from realize.analysis._equations import Equations
from realize.analysis._stability import checked_number
from realize.errors import AnalysisError, InputError, SingularError
from realize.linalg.pencil import QuasiWeierstrass, quasi_weierstrass
from realize.linalg.ranks import RANK_TOLERANCE
from realize.models import as_ddae


def weierstrass_form(model: Any, *, tolerance: float = RANK_TOLERANCE) -> QuasiWeierstrass:
    """Split the undelayed equations into a differential and an algebraic part.

    Parameters
    ----------
    model : DDAE, or anything with a DDAE form
    tolerance : float
        Equations, variables and time are balanced so that the largest entries are near 1. Singular
        values below `tolerance` then count as zero.

    Returns
    -------
    QuasiWeierstrass
        `.S`, `.T`, `.J` and `.N` with S E T = diag(I, N) and S A₀ T = diag(J, I), where A₀ is the
        sum of the A[k] without delay. N is nilpotent, with `.index` the least k for which Nᵏ = 0.

    Raises
    ------
    AnalysisError
        If det(s E − A₀) is zero for every s.

    Examples
    --------
    >>> from realize.models import DDAE
    >>> form = weierstrass_form(DDAE(E=[[1, 0], [0, 0]], A=[[-1, 1], [1, 1]]))
    >>> form.index, form.J
    (1, array([[-2.]]))
    """
    equations, tolerance = Equations.of(as_ddae(model)), checked_number(tolerance, "tolerance")
    if not 0 < tolerance < 0.1:
        raise InputError(f"tolerance is {tolerance:g}, but must lie between 0 and 0.1. Try 1e-11.")
    try:
        form = quasi_weierstrass(
            equations.E, equations.undelayed, scaling=equations.scaling, tolerance=tolerance
        )
    except SingularError:
        raise AnalysisError(
            "The undelayed equations do not determine the variables, so they have no "
            "quasi-Weierstraß form. If the model is delay-regular, compress_and_shift gives an "
            "equal one that has."
        ) from None
    for matrix in (form.S, form.T, form.J, form.N):
        frozen(matrix)
    return form
