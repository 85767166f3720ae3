"""What a plot shows: a model, a measurement or both, and which of their entries."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike

from realize._core.arrays import CHUNK_ELEMENTS, Array, real
from realize._core.ports import Ports
from realize.analysis import stability
from realize.errors import InputError
from realize.fitting import FitResult
from realize.measurements import FrequencyResponse, TimeRecord, as_response
from realize.measurements.internal import ResponseLike
from realize.models import StructuredModel
from realize.models.internal import Model, ModelLike, model_of

Curve: TypeAlias = tuple[Array, Array]
Entry: TypeAlias = tuple[int, int]
Entries: TypeAlias = str | Entry | Sequence[str | Entry] | None

_DEFAULT_ENTRIES = 4
_GRID_POINTS, _BAND_POINTS = 3000, 600


@dataclass(frozen=True, eq=False)
class Subject:
    """At least one of `model` and `data` is there. `asked_hz` is where to draw the model."""

    model: Model | None
    data: FrequencyResponse | None
    result: FitResult | None = None
    asked_hz: Array | None = None

    @classmethod
    def of(
        cls, source: "Plottable", data: ResponseLike | None = None, hz: ArrayLike | None = None
    ) -> "Subject":
        """The subject of a plot, from the arguments that all plots over frequency share."""
        if isinstance(source, Subject):
            return source
        result = source if isinstance(source, FitResult) else None
        has_model = isinstance(source, Model) or hasattr(source, "model")
        model = model_of(cast(ModelLike, source)) if has_model else None
        if model is None:
            if data is not None or hz is not None:
                raise InputError("data and hz go with a model or a fit result. Pass that first.")
            data = cast(ResponseLike, source)
        elif data is None and result and isinstance(result.data, FrequencyResponse):
            data = result.data
        if isinstance(data, TimeRecord):
            raise InputError(
                "This plot is for frequency responses. Pass realize.estimate_response(record), or "
                "use plot_record."
            )
        response = None if data is None else as_response(data)
        if model is not None:
            _check_sizes(model, response)
        return cls(model, response, result, None if hz is None else _checked_hz(hz))

    @property
    def _data_or_model(self) -> Model | FrequencyResponse:
        either = self.data or self.model
        assert either is not None
        return either

    @property
    def ports(self) -> Ports:
        return self._data_or_model.ports

    @property
    def shape(self) -> tuple[int, int]:
        return self._data_or_model.outputs, self._data_or_model.inputs

    @cached_property
    def hz(self) -> Array:
        """Where the model is drawn: also between sparse samples, where it could misbehave."""
        if self.asked_hz is not None:
            return self.asked_hz
        if self.data is None:
            return np.geomspace(*self._natural_band(), _GRID_POINTS // 3)
        known = np.unique(self.data.hz)
        points = min(_GRID_POINTS, CHUNK_ELEMENTS // self.data.values[0].size)
        steps = max(points // len(known), 1)
        places = np.arange((len(known) - 1) * steps + 1) / steps
        return np.interp(places, np.arange(len(known)), known)

    def _natural_band(self) -> tuple[float, float]:
        if records := fitted_records(self.result):
            return 0.3 / max(np.ptp(r.t) for r in records), 0.5 / min(r.dt for r in records)
        if isinstance(self.model, StructuredModel) and not self.model.is_ddae:
            raise InputError("This model does not show which band matters. Give hz= or data=.")
        roots = np.abs(stability(cast(Model, self.model)).roots)
        rates = np.array([*roots[roots > 0][:20], *(1 / time for time in self.delays)] or [1.0])
        return rates.min() / (2 * np.pi * 30), rates.max() * 30 / (2 * np.pi)

    @cached_property
    def curve(self) -> Array:
        """The model at `hz`."""
        assert self.model is not None
        return self.model(2j * np.pi * self.hz)

    @cached_property
    def fitted(self) -> Array:
        """The model at the frequencies of the data."""
        assert self.model is not None
        assert self.data is not None
        if np.isin(self.data.hz, self.hz).all():
            return self.curve[np.searchsorted(self.hz, self.data.hz)]
        return self.model(1j * self.data.omega)

    @cached_property
    def band(self) -> tuple[Array, Array] | None:
        """Some indices into `hz`, and two standard errors of the model there, if they are known."""
        if self.result is None:
            return None
        rows = np.unique(np.linspace(0, len(self.hz) - 1, _BAND_POINTS).astype(int))
        try:
            return rows, 2 * self.result.response_std(2j * np.pi * self.hz[rows])
        except InputError:
            return None

    @property
    def values(self) -> Array:
        """The data if there is any, and else the model."""
        return self.curve if self.data is None else self.data.values

    @cached_property
    def delays(self) -> list[float]:
        """The delays that are not zero, in seconds; for a result, in its order."""
        if self.result is not None:
            times = [delay.value for delay in self.result.delays]
        elif isinstance(self.model, StructuredModel):
            times = [p.value or 0.0 for p in self.model.structure.parameters if p.is_delay]
        else:
            times = [] if self.model is None else self.model.delays.tolist()
        return [time for time in times if time > 0]

    def path_delays(self, entry: Entry) -> list[float]:
        """The fitted delays on the way through one entry."""
        fitted = self.result.delays if self.result else ()
        name = self.model.ports.entry_name(*entry) if self.model else None
        paths = [delay for delay in fitted if delay.kind == "path" and delay.value]
        return [delay.value for delay in paths if not delay.entries or name in delay.entries]

    def name(self, entry: Entry) -> str:
        return self.ports.entry_name(*entry)

    def title(self, entries: list[Entry]) -> str:
        """The name of a lone entry, if there is more to say than "u1→y1"."""
        is_named = self.shape != (1, 1) or self.ports.kind or self.ports.output_names
        return self.name(entries[0]) if len(entries) == 1 and is_named else ""

    def series(self, entry: Entry, shown: Callable[..., Curve]) -> list[Curve | None]:
        """``shown(hz, values)`` for the data and for the model."""
        return [
            None if self.data is None else shown(self.data.hz, self.data.values[:, *entry]),
            None if self.model is None else shown(self.hz, self.curve[:, *entry]),
        ]

    def entries_by_size(self, sizes: Array | None = None) -> list[Entry]:
        """All entries, the largest first."""
        sizes = np.linalg.norm(self.values, axis=0) if sizes is None else sizes
        places = np.argsort(-sizes, axis=None, kind="stable")
        return [divmod(int(place), self.shape[1]) for place in places]

    def chosen_entries(self, entries: Entries) -> list[Entry]:
        """The entries that the argument `entries` names; by default the strongest few."""
        if entries is None:
            return sorted(self.entries_by_size()[:_DEFAULT_ENTRIES], key=lambda entry: entry[::-1])
        is_one = isinstance(entries, str) or not np.iterable(entries) or _is_pair(entries)
        listed: list[Any] = [entries] if is_one else list(entries)
        return [self._entry(key) for key in listed or [entries]]

    def _entry(self, key: Any) -> Entry:
        every = [(output, input) for output, input in np.ndindex(self.shape)]
        for entry in every:
            is_named = isinstance(key, str) and key.replace("->", "→") == self.name(entry)
            if is_named or (_is_pair(key) and tuple(key) == entry):
                return entry
        raise InputError(
            f"{key!r:.60} is no entry of this {self.shape[0]}×{self.shape[1]} response. Give a "
            f"name such as {self.name(every[-1])!r}, or (output, input) counted from 0."
        )


Plottable: TypeAlias = ModelLike | ResponseLike | Subject


def _is_pair(key: Any) -> bool:
    is_sized = isinstance(key, tuple | list) and len(key) == 2
    return is_sized and all(isinstance(index, int | np.integer) for index in key)


def _checked_hz(hz: ArrayLike) -> Array:
    grid = np.unique(real(hz, "hz"))
    if len(grid) < 2 or grid[0] < 0:
        raise InputError("hz must hold two or more frequencies, none negative. Try np.linspace.")
    return grid


def _check_sizes(model: Model, data: FrequencyResponse | None) -> None:
    if not (model.inputs and model.outputs):
        raise InputError(f"{model!r} has no response to plot. Give it B and C.")
    if data is not None and (model.outputs, model.inputs) != (data.outputs, data.inputs):
        raise InputError(f"{model!r} and {data!r} differ in size. Pick the same ports of both.")


def fitted_records(result: FitResult | None) -> list[TimeRecord]:
    """The time records that `result` was fitted to, if any."""
    data: Any = None if result is None else result.data
    return [r for r in (data if isinstance(data, tuple) else [data]) if isinstance(r, TimeRecord)]
