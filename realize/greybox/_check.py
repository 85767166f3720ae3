"""`check`: whether a model's noise is well defined."""

from realize.greybox._linear._canonical_form import WellPosedness, linear_verdict
from realize.greybox._model._arguments import Names, indices_of
from realize.greybox._model._model import GreyBox, as_model, is_linear
from realize.greybox._nonlinear._analyse import noise_verdict


def check(model: GreyBox, *, wanted: Names = ()) -> WellPosedness:
    """Decide whether the outputs can be sampled and the `wanted` variables estimated.

    Parameters
    ----------
    model : Model
    wanted : list of str, optional
        Variables that must have finite variance too.

    Raises
    ------
    SingularError
        If the equations do not determine the variables. The message names both.

    Notes
    -----
    A disturbance with r more poles than zeros can be differentiated r − 1 times. See Theorems 8.1,
    9.1 and 10.1 of Gerdin, *Identification and Estimation for Models Described by
    Differential-Algebraic Equations*, 2006. In discrete time every variance is finite.

    A nonlinear model is tested near its `guess`, by Result 4.1 and Theorem 4.1, which are
    sufficient only. White noise must then also drive the states linearly.

    Examples
    --------
    >>> from realize.greybox import Model
    >>> model = Model(lambda x, dx, w: [dx.a == x.b, x.a == w.v], variables="a b", disturbances="v")
    >>> verdict = check(model)
    >>> verdict.well_posed, verdict.may_not_carry_noise
    (False, ('equation 2',))
    """
    model = as_model(model)
    if not is_linear(model):
        return WellPosedness(**noise_verdict(model, indices_of(wanted, model.variables)))
    return linear_verdict(model, wanted)
