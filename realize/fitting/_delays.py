"""The delays of a fitted model, in seconds, with what the data says about them."""

from dataclasses import dataclass

import numpy as np

from realize._core.arrays import Array
from realize._core.ports import Ports
from realize._core.text import with_error
from realize._estimation.delay_grid import alias_period
from realize.fitting._candidate import Candidate, FoundDelay
from realize.models import Parameter


@dataclass(frozen=True)
class Delay:
    """A fitted delay. Times are in seconds.

    Attributes
    ----------
    value, std : float
        The delay and its standard error, which is 0 if the delay was fixed.
    kind : {"path", "loop"}
        On the way from an input to an output, or inside a feedback loop.
    arrival : float or None
        For a path, the centre of energy of its impulse response. A path's own poles add to its
        delay, so this is the later time, and the one that a time-domain reflectometer shows.
    share : float or None
        For a path, its weighted norm over that of the data.
    entries : tuple of str
        For a path, the entries of the response that use it, the strongest first.
    alias_period : float or None
        On an evenly spaced grid, delays that differ by this period cannot be told apart.
    """

    value: float
    std: float
    kind: str = "path"
    arrival: float | None = None
    share: float | None = None
    entries: tuple[str, ...] = ()
    alias_period: float | None = None

    def __float__(self) -> float:
        return self.value

    def __str__(self) -> str:
        return with_error(self.value, self.std, "s")


def described_delays(
    candidate: Candidate, ports: Ports, asked: tuple[Parameter, ...] | None
) -> list[tuple[Delay, FoundDelay]]:
    """In the order that the user gave them; else paths, the strongest first, and then loops."""
    problem = candidate.problem
    period, unit = alias_period(problem.omega), problem.omega_unit
    pairs = []
    for found in candidate.delays():
        fixed = found.bounds[0] == found.bounds[1]
        details: dict = {"kind": "loop"}
        if found.paths is not None:
            sizes = {entry: np.linalg.norm(path) for entry, path in found.paths.items()}
            ranked = sorted(sizes, key=lambda entry: -sizes[entry])
            lag = _mean_lag(problem.omega, np.array(list(found.paths.values())), found.value)
            details = {
                "arrival": (found.value + lag) / unit,
                "share": float(np.linalg.norm(list(sizes.values()))),
                "entries": tuple(ports.entry_name(*divmod(e, problem.shape[1])) for e in ranked),
            }
        alias = None if period is None or fixed else period / unit
        pairs.append(
            (Delay(found.value / unit, found.std / unit, alias_period=alias, **details), found)
        )
    pairs.sort(key=lambda pair: (pair[0].kind == "loop", -(pair[0].share or 0), pair[0].value))
    if asked is not None:
        order = [parameter.bounds for parameter in asked]
        pairs.sort(
            key=lambda pair: (
                np.abs(np.nan_to_num(order) - np.nan_to_num(pair[1].bounds)).max(axis=1).argmin()
            )
        )
    return pairs


def _mean_lag(omega: Array, paths: Array, delay: float) -> float:
    """The group delay of `paths` beyond `delay`, averaged with their energy."""
    advanced = paths * np.exp(1j * omega * delay)
    turns = advanced[:, 1:] * advanced[:, :-1].conj()
    total = np.abs(turns).sum(axis=0) @ np.diff(omega)
    # A zero on the axis flips the phase by half a turn without delaying anything.
    phases = np.where(turns.real > 0, np.angle(turns), 0)
    return max(float(-(np.abs(turns) * phases).sum() / total), 0.0) if total > 0 else 0.0
