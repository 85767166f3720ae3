"""Plots that check a fit: its error over one delay, and its characteristic roots."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any, cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter, FixedLocator, LogLocator, NullFormatter

from realize._core.arrays import Array, chunks, real
from realize._core.text import engineering, plural
from realize.analysis import Stability, stability
from realize.errors import InputError, RealizeError
from realize.fitting import Delay, FitResult
from realize.fitting.internal import ResponseProblem, fitted_problem
from realize.interpolation import ParameterEstimate
from realize.measurements import FrequencyResponse
from realize.models import DDAE, StructuredModel
from realize.models.internal import Model, ModelLike
from realize.records import compare
from realize.report import _axes
from realize.report._subject import fitted_records

_POINTS_PER_TURN = 12
# Points on each side of the fitted delay. A loop costs an evaluation of the model for each, and a
# record a simulation.
_PATH_POINTS, _LOOP_POINTS, _RECORD_POINTS = 500, 120, 12
_LOOP_SAMPLES = 1000


def plot_delay_cost(
    source: FitResult | ParameterEstimate,
    ax: Axes | None = None,
    *,
    index: int | Delay = 0,
    span: tuple[float, float] | None = None,
) -> Axes:
    """The error of a fit as one delay moves and all else is held.

    One narrow dip shows that the data pins the delay down. It can be narrower than the standard
    error suggests, since a new fit would let the poles make up for part of the move.

    Parameters
    ----------
    source : FitResult or ParameterEstimate
        For the result of `estimate_parameters`, the cost that it scanned is shown.
    ax : matplotlib axes, optional
    index : Delay or int
        One of `source.delays`, or its place there. For an estimate, the place of a parameter.
    span : (float, float), optional
        The first and last delay, in seconds. By default from zero to twice the fitted delay, or
        as much of that as can be resolved.

    Returns
    -------
    Axes
    """
    if isinstance(index, Delay):
        if not isinstance(source, FitResult) or index not in source.delays:
            raise InputError(
                f"The delay {index} is not one of this result's. Pass result.delays[k]."
            )
        index = source.delays.index(index)
    if isinstance(source, ParameterEstimate):
        parameter = _item(source.structure.parameters, index)
        times, place = np.unique(source.scan_values[:, index], return_inverse=True)
        costs = np.full(len(times), np.inf)
        np.minimum.at(costs, place, source.scan_costs)
        best, least, label = parameter.value, source.cost, "Cost on the test data"
    elif isinstance(source, FitResult):
        best = _item(source.delays, index).value
        times, errors = _delay_profile(source, index, _checked_span(span))
        costs, least, label = 100 * errors, 100 * errors[times == best], "Error (%)"
    else:
        raise InputError(f"A {type(source).__name__} has no cost. Pass the result of realize.fit.")
    ax = _axes.one_axes(ax)
    ax.semilogy(times, costs, color=_axes.MODEL, linewidth=1.1, label="delay moved")
    if np.size(least):
        ax.plot(best, least, "o", color=_axes.ERROR, label=f"fitted: {engineering(best, 's')}")
    low, high = ax.get_ylim()
    ax.yaxis.set_major_locator(LogLocator(subs=(1,) if high > 100 * low else (1, 2, 5)))
    ax.yaxis.set_major_formatter("{x:g}")
    ax.yaxis.set_minor_formatter(NullFormatter() if high > 3 * low else "{x:g}")
    ax.set(xlabel=_axes.in_unit(ax.xaxis, times[-1], "s", "Delay"), ylabel=label)
    ax.set_xlim(span or (times[0], times[-1]))
    _axes.legend(ax)
    return ax


def _item(items: Any, index: int) -> Any:
    if not isinstance(index, int | np.integer) or not 0 <= index < len(items):
        remedy = f"Give 0 to {len(items) - 1}" if items else "Fit a structure with a delay"
        raise InputError(
            f"index is {index!r:.40}, but it has {plural(len(items), 'delay')}. {remedy}."
        )
    return items[index]


def _checked_span(span: Any) -> Array | None:
    ends = None if span is None else real(span, "span")
    if ends is not None and (ends.shape != (2,) or not 0 <= ends[0] < ends[1]):
        raise InputError(f"span is {span!r:.40}. Give a shorter and a longer delay, in seconds.")
    return ends


def _delay_profile(result: FitResult, index: int, span: Array | None) -> tuple[Array, Array]:
    """Values for ``result.delays[index]``, and the relative error with each."""
    delay, data = result.delays[index], result.data
    if not delay.value:
        raise InputError("This delay is zero, so the model has no term to move. Pick another one.")
    if not isinstance(data, FrequencyResponse):
        record = fitted_records(result)[0]
        start = compare(result, record).start
        times = _trial_delays(delay.value, np.inf, _RECORD_POINTS, span)

        def simulated(model: Model) -> float:
            return compare(replace(result, model=model), record, start=start).error

        return times, _evaluated_errors(result, index, times, simulated)
    problem = fitted_problem(result)
    turn = 2 * np.pi / (problem.typical_omega * problem.omega_unit)
    if delay.kind == "path":
        times = _trial_delays(delay.value, turn, _PATH_POINTS, span)
        return times, _path_errors(result, index, times, problem)
    problem = problem.part(samples=slice(None, None, -(-len(data) // _LOOP_SAMPLES)))
    times, s = _trial_delays(delay.value, turn, _LOOP_POINTS, span), problem.s * problem.omega_unit
    return times, _evaluated_errors(result, index, times, lambda model: problem.error_of(model(s)))


def _trial_delays(value: float, turn: float, points: int, span: Array | None) -> Array:
    """Even steps around `value`, and finer ones next to it. `turn` is one period of the cost."""
    reach = min(value, points * turn / _POINTS_PER_TURN)
    first, last = (value - reach, value + reach) if span is None else span
    near = (last - first) / (2 * points) * 0.5 ** np.arange(1, 2 + min(points // 8, 6))
    grid = np.concatenate([np.linspace(first, last, 2 * points), value + near, value - near])
    return np.unique([time for time in (*grid, value) if first <= time <= last])


def _evaluated_errors(
    result: FitResult, index: int, times: Array, error_of: Callable[[Model], float]
) -> Array:
    errors = np.full(len(times), np.nan)
    for k, time in enumerate(times):
        # A loop may be singular or blow up with another delay, which leaves a gap.
        with suppress(RealizeError):
            errors[k] = error_of(_with_delay(result, index, time))
    return errors


def _path_errors(result: FitResult, index: int, times: Array, problem: ResponseProblem) -> Array:
    """The error with a path's delay at each of `times`, from a response linear in e^(−sτ)."""
    value, omega = result.delays[index].value, problem.omega * problem.omega_unit

    def residual(time: float) -> Array:
        rows = _with_delay(result, index, time)(1j * omega).reshape(len(omega), -1).T
        return problem.weights * rows / problem.gain - problem.target

    # A quarter turn at the top of the band turns every frequency but zero, where τ does nothing.
    fitted, probe = residual(value), np.pi / (2 * omega[-1])
    turned = np.expm1(-1j * omega * probe)
    path = (residual(value + probe) - fitted) / np.where(omega > 0, turned, 1)
    cross, power = (fitted.conj() * path).sum(axis=0), (np.abs(path) ** 2).sum(axis=0)
    squares = np.full(len(times), np.linalg.norm(fitted) ** 2)
    for part in chunks(len(times), len(omega)):
        change = np.expm1(-1j * np.outer(times[part] - value, omega))
        squares[part] += 2 * (change @ cross).real + np.abs(change) ** 2 @ power
    return np.sqrt(np.maximum(squares, 0))


def _with_delay(result: FitResult, index: int, time: float) -> Model:
    """The model with one fitted delay changed, also where it is added to another."""
    model, delay = result.model, result.delays[index]
    if isinstance(model, StructuredModel):
        values = np.array(model.structure.values)
        is_delay = np.array([each.is_delay for each in model.structure.parameters])
        values[is_delay & np.isclose(values, delay.value, rtol=1e-12, atol=0)] = time
        return replace(model, structure=model.structure.with_values(values))

    def among(times: list[float]) -> Array:
        return np.isclose(model.delays[:, None], times, rtol=1e-12, atol=0).sum(axis=1) > 0

    sums = among([delay.value + other.value for other in result.delays if other.kind != delay.kind])
    moves = among([delay.value]) | (sums & ~among([other.value for other in result.delays]))
    delays = np.maximum(model.delays + moves * (time - delay.value), 0)
    return DDAE(E=model.sparse_E, A=model.A, B=model.B, C=model.C, D=model.D, delays=delays)


def plot_roots(
    source: ModelLike | Stability, ax: Axes | None = None, *, right_of: float | None = None
) -> Axes:
    """The rightmost characteristic roots. The unstable half plane is shaded.

    Parameters
    ----------
    source : FitResult, model, or the result of `realize.stability`
    ax : matplotlib axes, optional
    right_of : float, optional
        Show all roots whose real part is above this, in 1/s.

    Returns
    -------
    Axes
    """
    verdict = source.stability if isinstance(source, FitResult) and right_of is None else source
    if not isinstance(verdict, Stability):
        verdict = stability(cast(ModelLike, source), right_of=right_of)
    roots = verdict.roots if right_of is None else verdict.roots[verdict.roots.real > right_of]
    ax = _axes.one_axes(ax)
    left_half, right_half = roots[roots.real < 0], roots[roots.real >= 0]
    ax.plot(left_half.real, left_half.imag, "x", color=_axes.MODEL, label="roots")
    ax.plot(right_half.real, right_half.imag, "x", color=_axes.ERROR)
    if not roots.size:
        ax.text(0.5, 0.5, "No roots", ha="center", transform=ax.transAxes)
    ax.axvline(0, color=_axes.GUIDE, linewidth=0.8)
    strong = verdict.strong_abscissa
    if np.isfinite(strong) and strong > verdict.abscissa:
        ax.axvline(strong, color=_axes.ERROR, linestyle="--", label="strong abscissa")
    _scale_axis(ax.xaxis, ax.set_xscale, roots.real)
    _scale_axis(ax.yaxis, ax.set_yscale, roots.imag)
    left, right = ax.get_xlim()
    if not (roots.real > 0).any() and not strong > 0 and ax.get_xscale() == "symlog":
        right = 0.5 * ax.xaxis.get_transform().linthresh  # type: ignore[attr-defined]
    if roots.size and not roots.imag.any():
        ax.set_yticks([0])
    ax.axvspan(0, right, color=_axes.ERROR, alpha=0.08, linewidth=0)
    ax.set(xlim=(left, right), xlabel="Real part (1/s)", ylabel="Imaginary part (rad/s)")
    _axes.legend(ax)
    return ax


def _scale_axis(axis: Any, set_scale: Any, parts: Array) -> None:
    sizes = np.abs(parts[parts != 0])
    is_plain = 1e-3 < sizes.max(initial=0) < 1e3
    if sizes.size and sizes.max() > 30 * np.quantile(sizes, 0.25):
        # Slow roots decide stability, and would vanish beside the fast ones.
        low, high = np.floor(np.log10([max(sizes.min(), 1e-9 * sizes.max()), sizes.max()]))
        stride = np.ceil((high - low + 1) / (3 if parts.max() > 0 > parts.min() else 5))
        set_scale("symlog", linthresh=10**low, linscale=stride)
        ticks = 10 ** np.arange(low, high + 2, stride)
        axis.set_major_locator(FixedLocator([*-ticks[::-1], 0, *ticks]))
        axis.axes.autoscale_view()
        is_plain = is_plain and low >= -3
    axis.set_major_formatter("{x:g}" if is_plain else EngFormatter())
