"""The degrees and delays of a quotient of quasi-polynomials."""

from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np

from realize._core.arrays import Array
from realize.fitting._problem import Bounds


class Kind(NamedTuple):
    """The delays of a quotient for one entry, by their bounds."""

    loops: tuple[Bounds, ...]
    dead_time: Bounds | None

    def form(self) -> "Form":
        """The form of order 0 with these delays."""
        dead, count = () if self.dead_time is None else (self.dead_time,), len(self.loops)
        return Form(0, (0,) * count, ((0, *[-1] * count),), (len(dead) - 1,), self.loops + dead)


@dataclass(frozen=True)
class Form:
    """Entry e is e^(−s θₑ) (Σₖ Nₑₖ(s) zₖ) / (Σₖ Dₖ(s) zₖ), with z₀ = 1 and zₖ = e^(−s τₖ).

    D₀ is monic of degree `order`. `echoes` holds the degrees of D₁, D₂, …, and `numerators[e]`
    those of Nₑ₀, Nₑ₁, …, with −1 for none. θₑ is dead time number `dead_time_of[e]`, or 0 for −1.
    `bounds` belong to the loop delays τ and then to the dead times.
    """

    order: int
    echoes: tuple[int, ...]
    numerators: tuple[tuple[int, ...], ...]
    dead_time_of: tuple[int, ...]
    bounds: tuple[Bounds, ...]

    @property
    def loops(self) -> int:
        return len(self.echoes)

    @property
    def kind(self) -> Kind:
        return Kind(self.bounds[: self.loops], next(iter(self.bounds[self.loops :]), None))

    @property
    def denominator(self) -> tuple[Array, Array]:
        """For each free coefficient of the denominator: its k, and its power of s."""
        return monomials((self.order - 1, *self.echoes))

    @property
    def free_delay_count(self) -> int:
        return sum(low < high for low, high in self.bounds)

    @property
    def parameter_count(self) -> int:
        degrees = [*self.echoes, *(degree for row in self.numerators for degree in row)]
        return self.order + sum(degrees) + len(degrees) + self.free_delay_count

    def with_degrees(self, order: int, echo: int, direct: int, delayed: int) -> "Form":
        """With the same degrees in every loop and entry."""
        row = (direct, *[delayed] * self.loops)
        return replace(
            self, order=order, echoes=(echo,) * self.loops, numerators=(row,) * len(self.numerators)
        )


@cache
def monomials(degrees: tuple[int, ...]) -> tuple[Array, Array]:
    """The factor k and the power of s of each coefficient of polynomials of these degrees."""
    factors = np.repeat(np.arange(len(degrees)), np.add(degrees, 1))
    return factors, np.arange(len(factors)) - np.searchsorted(factors, factors)
