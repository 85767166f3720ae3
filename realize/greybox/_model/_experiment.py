"""A record laid out for one model: its steps, and its inputs between the samples."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from realize._core.arrays import Array, real
from realize._core.checks import one_of
from realize._core.ports import Ports
from realize._core.text import listing, plural
from realize._estimation.intersample import DEGREES, INTERSAMPLE, Intersample, interpolant
from realize.errors import InputError
from realize.formats import read
from realize.greybox._model._model import Model
from realize.linalg.ranks import EPSILON
from realize.measurements import FrequencyResponse, TimeRecord
from realize.measurements.internal import as_records
from realize.simulation.internal import checked_times
from realize.spectra.internal import intersample_of

RecordLike: TypeAlias = TimeRecord | str | os.PathLike[str]
# Samples, constants, or a function of time.
InputsLike: TypeAlias = ArrayLike | Callable[[float], ArrayLike] | None
IntersampleChoice: TypeAlias = Intersample | Literal["auto"]
# "unknown", "rest" or "steady", or a value or a pair (value, std) for some variables.
Initial: TypeAlias = str | Mapping[str, Any]


@dataclass(frozen=True)
class Experiment:
    """Samples in the model's order of inputs and outputs.

    `u` holds the inputs and their derivatives just after each sample, in shape
    (samples, degree + 1, inputs + 1). The last input is the constant 1.
    """

    t: Array
    lengths: Array  # The distinct step lengths,
    kinds: Array  # and which of them each step has.
    u: Array
    y: Array
    seen: Array  # False where a sample of y is missing.
    intersample: Intersample

    @property
    def degree(self) -> int:
        return int(self.u.shape[1]) - 1


def as_record(data: object) -> TimeRecord:
    """The record that a `RecordLike` is or names."""
    record: Any = read(data) if isinstance(data, str | os.PathLike) else data
    return as_records([record])[0]


def _matched(
    names: tuple[str, ...], given: tuple[str, ...] | None, count: int, kind: str
) -> list[int]:
    """The data's columns for the model's signals: by name if it has them all, else in order."""
    given = given or ()
    if set(names) <= set(given):
        return [given.index(name) for name in names]
    crossed = any(name in given and given.index(name) != k for k, name in enumerate(names))
    if count != len(names) or crossed:
        raise InputError(
            f"The model's {kind} are {', '.join(names)}, but the data has "
            f"{', '.join(given) or f'{count} without names'}. Give the data the model's names, "
            "or the same signals in the same order."
        )
    return list(range(count))


def _columns(model: Model, data: TimeRecord | FrequencyResponse) -> tuple[list[int], list[int]]:
    return (
        _matched(model.inputs, data.ports.input_names, data.inputs, "inputs"),
        _matched(tuple(model.outputs), data.ports.output_names, data.outputs, "outputs"),
    )


def _labels(model: Model, ports: Ports, inputs: list[int], outputs: list[int]) -> dict[str, Any]:
    return {
        "input_names": model.inputs or None,
        "output_names": tuple(model.outputs),
        "input_units": ports.input_units and [ports.input_units[k] for k in inputs],
        "output_units": ports.output_units and [ports.output_units[k] for k in outputs],
    }


def record_for(model: Model, record: TimeRecord) -> TimeRecord:
    """The signals of the record that the model has, in its order and under its names."""
    inputs, outputs = _columns(model, record)
    inputs = inputs or [0]
    labels = _labels(model, record.ports, inputs, outputs)
    u, y = record.u[:, inputs], record.y[:, outputs]
    return TimeRecord(t=record.t, u=u, y=y, notes=record.notes, **labels)


def response_for(model: Model, data: FrequencyResponse) -> FrequencyResponse:
    """The entries of the response that the model has, in its order."""
    inputs, outputs = _columns(model, data)
    if (inputs, outputs) == (list(range(data.inputs)), list(range(data.outputs))):
        return data
    return FrequencyResponse(
        data.values[:, outputs][..., inputs],
        omega=data.omega,
        uncertainty=None if data.uncertainty is None else data.uncertainty[:, outputs][..., inputs],
        notes=data.notes,
        **_labels(model, data.ports, inputs, outputs),
    )


def experiment_of(
    model: Model, record: TimeRecord, intersample: IntersampleChoice, missing: ArrayLike | None
) -> Experiment:
    """The experiment of a record, without the samples that are `missing`."""
    inputs, outputs = _columns(model, record)
    shape = record.y.shape
    mask = np.zeros(shape, dtype=bool) if missing is None else np.asarray(missing)
    if mask.dtype != bool or mask.shape not in (shape, shape[:1]):
        raise InputError(
            f"missing holds {mask.dtype} values in shape {mask.shape}. Give True or False for "
            f"each sample, in shape {shape[:1]} or {shape}."
        )
    seen = ~np.broadcast_to(mask.reshape(len(mask), -1), shape)[:, outputs]
    # The interval before the first sample is not part of the record.
    seen[0] &= [name not in model.averaged for name in model.outputs]
    u, y = record.u[:, inputs], record.y[:, outputs]
    return _experiment(model, record.t, u, y, seen, intersample)


def resolved_intersample(
    model: Model, t: Array, u: Array, intersample: IntersampleChoice
) -> Intersample:
    """What the inputs `u` do between samples. For "auto", those that vary must all look alike."""
    one_of(intersample, "intersample", ("auto", *INTERSAMPLE))
    varies = np.ptp(u, axis=0) > 0
    if model.dt is not None or (intersample == "auto" and not varies.any()):
        return "held"
    if intersample != "auto":
        return intersample
    hows = intersample_of(TimeRecord(t=t, u=u[:, varies], y=0 * t), "auto")[0]
    if len(set(hows)) > 1:
        names = np.array(model.inputs)[varies]
        looks = listing(f"{name} looks {how!r}" for name, how in zip(names, hows, strict=True))
        raise InputError(f"The inputs differ: {looks}. Give intersample= one of these for all.")
    return hows[0]


def _experiment(
    model: Model, t: Array, u: Array, y: Array, seen: Array, intersample: IntersampleChoice
) -> Experiment:
    how, steps = resolved_intersample(model, t, u, intersample), np.diff(t)
    if model.dt is not None:
        if np.abs(steps / model.dt - 1).max() > 0.1:
            raise InputError(
                f"The model steps by {model.dt:g} s, but the data by {steps.min():g} to "
                f"{steps.max():g} s. Give a sample for each step, and mark gaps with missing=."
            )
        steps = np.full(len(steps), model.dt)
    rounding = 4 * EPSILON * np.abs(t).max()
    if np.ptp(steps) <= rounding:
        kinds = np.zeros(len(steps), dtype=np.int64)
    else:
        kinds = np.unique(np.round((steps - steps.min()) / rounding), return_inverse=True)[1]
    lengths = np.bincount(kinds, steps) / np.bincount(kinds)
    y, seen = np.ascontiguousarray(np.where(seen, y, 0.0)), np.ascontiguousarray(seen)
    if u.size and len(t) <= DEGREES[how]:
        raise InputError(f"{len(t)} samples are too few for a spline. Use intersample='linear'.")
    derivatives = np.zeros((len(t), DEGREES[how] + 1, u.shape[1] + 1))
    derivatives[:, 0, -1] = 1.0
    if u.size:
        derivatives[..., :-1] = interpolant(t, u, how, upsample=False).derivatives
    return Experiment(t, lengths, kinds, derivatives, y, seen, how)


def derivative_remedy(order: int) -> str:
    """The advice for a model that needs this derivative of an input."""
    if enough := [repr(kind) for kind, reach in DEGREES.items() if reach >= order]:
        return f"Say how the input runs between samples: intersample={' or '.join(enough)}."
    return "Make that derivative the input, and integrate it in the model."


def input_samples(u: ArrayLike | None, samples: int, count: int) -> Array:
    """Samples or constants of `count` inputs in shape (samples, count). None is zero."""
    values = real(0.0 if u is None else u, "u")
    if count == 1 and values.shape == (samples,):
        return values[:, None]
    if values.shape not in ((), (count,), (samples, count)):
        raise InputError(
            f"u has shape {values.shape}, but there are {samples} times and "
            f"{plural(count, 'input')}. Give ({samples}, {count}), or ({count},) for constants."
        )
    return np.broadcast_to(values, (samples, count))


def planned_experiment(
    model: Model, t: ArrayLike, u: InputsLike, intersample: IntersampleChoice
) -> Experiment:
    """The experiment of a simulation, in which nothing is measured."""
    times = checked_times(t, "t")
    samples: Any = [u(time) for time in times] if callable(u) else u
    inputs = input_samples(samples, len(times), len(model.inputs))
    nothing = np.zeros((len(times), len(model.outputs)))
    return _experiment(model, times, inputs, nothing, nothing != 0, intersample)


def require_initial(initial: object) -> None:
    """Raise `InputError` unless this is an `Initial`."""
    is_word = isinstance(initial, str) and initial in ("unknown", "rest", "steady")
    if not (is_word or isinstance(initial, Mapping)):
        raise InputError(
            f"initial is {initial!r}. Use 'unknown', 'rest', 'steady', or a dict of variables with "
            "a value or a pair (value, std) for each."
        )
