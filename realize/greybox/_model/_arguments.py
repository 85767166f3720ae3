"""Names in a model, and how a user's function gets its arguments, with symbols of any kind."""

import inspect
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from difflib import get_close_matches
from typing import Any

from realize.errors import InputError

# What the equations and the outputs may ask for, by the name of the argument.
ARGUMENTS = {
    "x": "variables",
    "dx": "variables",
    "ddx": "variables",
    "x_next": "variables",
    "u": "inputs",
    "w": "disturbances",
    "p": "parameters",
    "t": "time",
}

Names = str | Iterable[str]
Values = Mapping[str, float]
Quantity = float | str | Callable[[Any], Any]


class UnknownName(InputError, AttributeError):
    """Also an AttributeError, so that `hasattr` works on `Named`."""


def unknown_name(name: object, known: Iterable[str], kind: str) -> UnknownName:
    """The error for a name that is not `known`, with the closest one that is."""
    known = list(known)
    close = get_close_matches(str(name), known, 1)
    remedy = f"Did you mean {close[0]!r}?" if close else f"It has: {', '.join(known) or 'none'}."
    return UnknownName(f"{name!r} is not among the model's {kind}. {remedy}")


def require_known(names: Iterable[str], known: Collection[str], kind: str) -> None:
    for name in names:
        if name not in known:
            raise unknown_name(name, known, kind)


class Named:
    """Values that a user reaches as ``x.speed``, as ``x["speed"]`` or by unpacking ``a, b = x``.

    ``x.motor`` stands for those whose names start with "motor.".
    """

    def __init__(
        self, values: Mapping[str, Any], kind: str, earlier: Callable[[Any], "Named"] | None = None
    ) -> None:
        self.__values, self.__kind, self.__earlier = values, kind, earlier

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return self[name]

    def __getitem__(self, name: str) -> Any:
        if isinstance(name, str) and name in self.__values:
            return self.__values[name]
        prefix = f"{name}."
        own = {n[len(prefix) :]: v for n, v in self.__values.items() if n.startswith(prefix)}
        if not own:
            raise unknown_name(name, self.__values, self.__kind)
        return Named(own, self.__kind, lambda delay: self.delayed(delay)[name])

    def __iter__(self) -> Iterator[Any]:
        return iter(self.__values.values())

    def __len__(self) -> int:
        return len(self.__values)

    def _items(self) -> tuple[tuple[str, Any], ...]:
        return tuple(self.__values.items())

    def delayed(self, delay: Any) -> "Named":
        """The same signals, `delay` seconds earlier."""
        if self.__earlier is None:
            raise InputError(
                "Only x and u of a continuous-time model can be delayed. Give the signal a "
                "variable of its own, and delay that; in discrete time, add one for each step."
            )
        return self.__earlier(delay)


class Callback:
    """A user's function, which takes those of `ARGUMENTS` that it names."""

    def __init__(self, function: object, role: str, allowed: Collection[str]) -> None:
        if not callable(function):
            raise InputError(
                f"{role} must be a Python function, not {type(function).__name__}. "
                f"Write one with any of the arguments {', '.join(allowed)}."
            )
        self.function, self.names = function, []
        for name, argument in inspect.signature(function).parameters.items():
            if name in allowed and argument.kind != argument.POSITIONAL_ONLY:
                self.names.append(name)
            elif argument.default is argument.empty:
                raise InputError(
                    f"{role} has the argument {name!r}. Arguments are passed by name: "
                    f"use any of {', '.join(allowed)}."
                )

    def __call__(self, arguments: Mapping[str, Any]) -> Any:
        return self.function(**{name: arguments[name] for name in self.names})


def value_of(quantity: object, p: Named) -> Any:
    """A number stands for itself, a string for a parameter, and a function is called with `p`."""
    if isinstance(quantity, str):
        return p[quantity]
    return quantity(p) if callable(quantity) else quantity


def named_equations(equations: object, count: int | None) -> dict[str, Any]:
    """What the user's function returned, under the names by which messages call the equations."""
    if isinstance(equations, Mapping):
        named = {str(name): equation for name, equation in equations.items()}
    elif equations is None:
        raise InputError("The equations returned None. Return a list or a dict of equations.")
    else:
        items = equations if isinstance(equations, Iterable) else [equations]
        named = {f"equation {k}": equation for k, equation in enumerate(items, 1)}
    if count is not None and len(named) != count:
        text = (
            f"There are {len(named)} equations for {count} variables. Give one for each variable."
        )
        if isinstance(equations, Mapping):
            text += " A dict keeps only the last of equal names."
        raise InputError(text)
    return named


def checked_names(names: object, kind: str) -> tuple[str, ...]:
    """The names in a list, or in one string with spaces or commas between them."""
    if isinstance(names, str):
        names = names.replace(",", " ").split()
    if not isinstance(names, Iterable):
        raise InputError(f"{kind} must be a list of names, not {names!r}.")
    names = tuple(names)
    for name in names:
        if not isinstance(name, str) or not name or name[0] == "_" or name == "delayed":
            raise InputError(
                f"{name!r} cannot name one of the {kind}. Use a string that does not start with "
                "an underscore and is not 'delayed'."
            )
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise InputError(f"{twice!r} is among the {kind} twice. Rename one.")
    return names


def indices_of(wanted: Names, names: tuple[str, ...]) -> list[int]:
    """The places of the `wanted` variables among `names`."""
    wanted = checked_names(wanted, "wanted variables")
    require_known(wanted, names, "variables")
    return [names.index(name) for name in wanted]
