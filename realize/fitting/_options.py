"""The options of `fit`, checked and put in one form."""

import re
from ast import literal_eval
from dataclasses import replace
from numbers import Integral, Real
from typing import Any

import numpy as np

from realize.errors import InputError
from realize.fitting._strategy import NAMES
from realize.models import Parameter, Structure, structures
from realize.models._structure import as_parameter

# These take no argument, or free ones, so their name alone says what is meant.
_BY_NAME = (
    "state_delay",
    "neutral",
    "difference",
    "second_order",
    "integral",
    "fractional",
    "viscoelastic",
)
STRUCTURE_NAMES = NAMES + _BY_NAME
_LONGEST_LITERAL = 400
_DELAY_COUNTS = {"rational": (0, 0), "loop": (1, 4), "dead_time_loop": (2, 4), "neutral": (1, 1)}


def checked_tol(tol: Any) -> float | None:
    if tol is None:
        return None
    if isinstance(tol, bool) or not isinstance(tol, Real) or not 0 < float(tol) < 1:
        raise InputError(f"tol is {tol!r}. Give a fraction between 0 and 1, such as 0.01 for 1%.")
    return float(tol)


def checked_order(order: Any) -> int | None:
    if order is None:
        return None
    if isinstance(order, bool) or not isinstance(order, Integral) or int(order) < 0:
        raise InputError(f"order is {order!r}. Give the number of states as a whole number.")
    return int(order)


def require_samples(order: int | None, observations: int) -> None:
    """Refuse an order that the data cannot determine: each state takes a pole and a residue."""
    if order is not None and 2 * order > observations:
        raise InputError(
            f"order is {order}, but the data holds {observations} real values, and each state "
            f"takes two. Leave order out, or give at most {observations // 5}."
        )


def checked_flag(value: Any, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} is {value!r}. Give True or False.")
    return bool(value)


def checked_delays(delays: Any) -> tuple[Parameter, ...] | None:
    """A list holds one item for each delay: a number, a pair of bounds, or None."""
    if delays is None:
        return None
    if isinstance(delays, tuple) and len(delays) == 2 and all(isinstance(d, Real) for d in delays):
        raise InputError(
            f"delays={delays!r} could be two delays or the bounds of one. Write "
            f"{list(delays)!r} for two fixed delays, or {[delays]!r} for one between bounds."
        )
    items = list(delays) if np.iterable(delays) and not isinstance(delays, str) else [delays]
    parameters = tuple(
        as_parameter(item, f"delay {k + 1}", (0.0, np.inf), is_delay=True)
        for k, item in enumerate(items)
    )
    fixed = [parameter.value for parameter in parameters if parameter.fixed]
    if len(set(fixed)) < len(fixed):
        raise InputError(f"The delays {fixed} repeat a value. Give each delay once.")
    return parameters


def resolved_structure(
    structure: Any, delays: tuple[Parameter, ...] | None
) -> tuple[str | Structure, tuple[Parameter, ...] | None]:
    """The name of a family or a structure to keep exactly, and the delays asked of it."""
    if isinstance(structure, Structure):
        own = tuple(parameter for parameter in structure.parameters if parameter.is_delay)
        if delays is not None:
            raise InputError(
                "A structure from realize.structures carries its own delays. Leave out delays=, "
                "and write them as in structures.state_delay((1.0, 2.0))."
            )
        return (structure.name if structure.name in NAMES else structure), own
    if not isinstance(structure, str) or structure not in STRUCTURE_NAMES:
        raise InputError(
            f"structure is {structure!r}. Use one of {', '.join(STRUCTURE_NAMES)}, or a structure "
            "from realize.structures."
        )
    if delays is not None:
        _check_delay_count(structure, len(delays))
    if structure in NAMES:
        return structure, delays
    return resolved_structure(getattr(structures, structure)(*delays or ()), None)


def _check_delay_count(name: str, count: int) -> None:
    usual = (0, 0) if name in _BY_NAME[3:] else (int(name != "auto"), np.inf)
    least, most = _DELAY_COUNTS.get(name, usual)
    if not least <= count <= most:
        takes = {least: f"{least or 'no'}", np.inf: f"at least {least}"}.get(
            most, f"{least} to {most}"
        )
        raise InputError(
            f"The {name} structure takes {takes} delay{'s' * (takes[-1] != '1')}, but delays has "
            f"{count}. Change either, or leave the structure at 'auto'."
        )


def in_problem_units(delays: tuple[Parameter, ...], omega_unit: float) -> tuple[Parameter, ...]:
    return tuple(
        replace(
            delay,
            value=None if delay.value is None else delay.value * omega_unit,
            bounds=(delay.bounds[0] * omega_unit, delay.bounds[1] * omega_unit),
        )
        for delay in delays
    )


def call_text(structure: Any, *, data: str = "data", **options: Any) -> str:
    """The call of `realize.fit` with these options. Those at their defaults are left out."""
    defaults = {"stable": True, "passive": False, "robust": False, "intersample": "auto"}
    arguments = [data] if structure == "auto" else [data, _as_code(structure, "structure")]
    for name, value in options.items():
        if (text := _as_code(value, name)) != repr(defaults.get(name)):
            arguments.append(f"{name}={text}")
    return f"realize.fit({', '.join(arguments)})"


def _as_code(value: Any, name: str) -> str:
    """A literal, or else `name`, which stands for the user's own array or object."""

    def plain(item: Any) -> Any:
        if isinstance(item, np.ndarray | np.generic):
            return item.tolist()
        return type(item)(map(plain, item)) if type(item) in (list, tuple) else item

    if isinstance(value, np.ndarray) and value.size > _LONGEST_LITERAL:
        return name
    if len(text := repr(plain(value))) > _LONGEST_LITERAL:
        return name
    try:
        literal_eval(text.replace("inf", "1e999"))
    except (ValueError, SyntaxError):
        return name
    return re.sub(r"\binf\b", "float('inf')", text)
