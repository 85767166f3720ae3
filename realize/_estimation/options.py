"""The options that `fit` takes for any data, checked and put in one form."""

import re
from ast import literal_eval
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Self, TypeAlias

import numpy as np

from realize._core.arrays import Array
from realize._core.checks import flag, one_of, whole
from realize._core.text import plural
from realize.errors import InputError
from realize.models import Parameter, Structure, structures
from realize.models.internal import delay_parameters

FAMILIES = ("auto", "rational", "dead_time", "paths", "loop", "dead_time_loop")
METHODS = ("auto", "loewner")
# These take no argument, or free ones, so their name alone says what is meant.
_WITHOUT_DELAYS = ("second_order", "integral", "fractional", "viscoelastic")
_STRUCTURE_NAMES = (*FAMILIES, "state_delay", "neutral", "difference", *_WITHOUT_DELAYS)
_LONGEST_LITERAL = 400
_DELAY_COUNTS = {"rational": (0, 0), "loop": (1, 4), "dead_time_loop": (2, 4), "neutral": (1, 1)}


# One item for each delay: a number fixes it, a pair bounds it, and None leaves it free.
DelaySpec: TypeAlias = float | Sequence[float] | Parameter | None
DelaysLike: TypeAlias = float | Parameter | Sequence[DelaySpec] | Array
# Called with the structure, the parameter count and the error of each model that is tried.
Progress: TypeAlias = Callable[[str, int, float], None]


@dataclass(frozen=True)
class FitOptions:
    """What the user asked for. `structure` is one of `FAMILIES`, or a structure to keep exactly."""

    structure: str | Structure = "auto"
    tol: float | None = None
    order: int | None = None
    delays: tuple[Parameter, ...] | None = None
    stable: bool = True
    progress: Progress | None = None
    method: str = "auto"

    @classmethod
    def checked(
        cls,
        structure: str | Structure = "auto",
        *,
        tol: float | None = None,
        order: int | None = None,
        delays: DelaysLike | None = None,
        stable: bool = True,
        progress: Progress | None = None,
        method: str = "auto",
    ) -> Self:
        """The options from the arguments of `realize.fit`. Raises `InputError` for a bad one."""
        family, asked = _resolved_structure(structure, _checked_delays(delays))
        if progress is not None and not callable(progress):
            raise InputError("progress must be a function of (structure, parameter_count, error).")
        order = None if order is None else whole(order, "order", 0)
        if one_of(method, "method", METHODS) == "loewner":
            _require_one_structure(family, asked)
        tol, stable = _checked_tol(tol), flag(stable, "stable")
        return cls(family, tol, order, asked, stable, progress, method)

    def require_samples(self, observations: int) -> None:
        """Refuse an order that the data cannot determine: a state takes a pole and a residue."""
        if self.order is not None and 2 * self.order > observations:
            raise InputError(
                f"order is {self.order}, but the data holds {observations} real values, and each "
                f"state takes two. Leave order out, or give at most {observations // 5}."
            )

    def in_time_unit(self, per_second: float) -> Self:
        """With the delays counted in a unit of which a second has `per_second`."""
        if self.delays is None:
            return self
        scaled = (
            replace(
                delay,
                value=None if delay.value is None else delay.value * per_second,
                bounds=(delay.bounds[0] * per_second, delay.bounds[1] * per_second),
            )
            for delay in self.delays
        )
        return replace(self, delays=tuple(scaled))


def _checked_tol(tol: object) -> float | None:
    if tol is None:
        return None
    if isinstance(tol, bool) or not isinstance(tol, Real) or not 0 < float(tol) < 1:
        raise InputError(f"tol is {tol!r}. Give a fraction between 0 and 1, such as 0.01 for 1%.")
    return float(tol)


def _checked_delays(delays: DelaysLike | None) -> tuple[Parameter, ...] | None:
    """A list holds one item for each delay: a number, a pair of bounds, or None."""
    if delays is None:
        return None
    if isinstance(delays, tuple) and len(delays) == 2 and all(isinstance(d, Real) for d in delays):
        raise InputError(
            f"delays={delays!r} could be two delays or the bounds of one. Write "
            f"{list(delays)!r} for two fixed delays, or {[delays]!r} for one between bounds."
        )
    items = list(delays) if np.iterable(delays) and not isinstance(delays, str) else [delays]
    return delay_parameters({f"delay {k + 1}": item for k, item in enumerate(items)})


def _resolved_structure(
    structure: object, delays: tuple[Parameter, ...] | None
) -> tuple[str | Structure, tuple[Parameter, ...] | None]:
    """The name of a family or a structure to keep exactly, and the delays asked of it."""
    if isinstance(structure, Structure):
        own = tuple(parameter for parameter in structure.parameters if parameter.is_delay)
        if delays is not None:
            raise InputError(
                "A structure from realize.structures carries its own delays. Leave out delays=, "
                "and write them as in structures.state_delay((1.0, 2.0))."
            )
        return (structure.name if structure.name in FAMILIES else structure), own
    if not isinstance(structure, str) or structure not in _STRUCTURE_NAMES:
        raise InputError(
            f"structure is {structure!r}. Use one of {', '.join(_STRUCTURE_NAMES)}, or a "
            "structure from realize.structures."
        )
    if delays is not None:
        _check_delay_count(structure, len(delays))
    if structure in FAMILIES:
        return structure, delays
    return _resolved_structure(getattr(structures, structure)(*delays or ()), None)


def _check_delay_count(name: str, count: int) -> None:
    usual = (0, 0) if name in _WITHOUT_DELAYS else (int(name != "auto"), np.inf)
    least, most = _DELAY_COUNTS.get(name, usual)
    if not least <= count <= most:
        if least == most:
            takes = plural(least, "delay") if least else "no delays"
        elif most == np.inf:
            takes = f"at least {plural(least, 'delay')}"
        else:
            takes = f"{least} to {most} delays"
        raise InputError(
            f"The {name} structure takes {takes}, but delays has "
            f"{count}. Change either, or leave the structure at 'auto'."
        )


def _require_one_structure(family: str | Structure, delays: tuple[Parameter, ...] | None) -> None:
    """Refuse sums of separately delayed terms, which are not of the form C (Σ hₖ(s) Aₖ)⁻¹ B."""
    if family == "paths" or (family == "dead_time" and len(delays or ()) > 1):
        raise InputError(
            "The Loewner method gives all entries one dead time, and has no separate paths. "
            "Use method='auto', or structure='dead_time' with one delay."
        )


def call_text(structure: object, *, data: str = "data", **options: object) -> str:
    """The call of `realize.fit` with these options. Those at their defaults are left out."""
    switches = {"stable": True, "passive": False, "robust": False}
    defaults = switches | {"intersample": "auto", "method": "auto"}
    arguments = [data] if structure == "auto" else [data, _as_code(structure, "structure")]
    for name, value in options.items():
        if (text := _as_code(value, name)) != repr(defaults.get(name)):
            arguments.append(f"{name}={text}")
    return f"realize.fit({', '.join(arguments)})"


def _as_code(value: object, name: str) -> str:
    """A literal, or else `name`, which stands for the user's own array or object."""

    def plain(item: object) -> object:
        if isinstance(item, np.ndarray | np.generic):
            return item.tolist()
        if type(item) is list or type(item) is tuple:
            return type(item)(map(plain, item))
        return item

    is_large = isinstance(value, np.ndarray) and value.size > _LONGEST_LITERAL
    if is_large or len(text := repr(plain(value))) > _LONGEST_LITERAL:
        return name
    try:
        literal_eval(text.replace("inf", "1e999"))
    except (ValueError, SyntaxError):
        return name
    return re.sub(r"\binf\b", "float('inf')", text)
