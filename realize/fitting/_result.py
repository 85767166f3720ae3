"""What a fit returns: the result, its delays in seconds, and the error of its response."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from realize._core.arrays import Array, laplace_points
from realize._core.notes import Note, as_notes
from realize._core.ports import Ports
from realize._core.summary import Summary, labelled
from realize._core.text import engineering, json_value, listing, percent, plural, span, with_error
from realize._estimation.delay_grid import alias_period
from realize._estimation.selection import CandidateTable
from realize._estimation.stages import Stage
from realize.analysis import Classification, Passivity, Stability
from realize.errors import InputError
from realize.fitting._candidate import Candidate, FoundDelay
from realize.fitting._problem import ResponseProblem, scaled_problem
from realize.fitting._trust._evidence import Rival, is_established, standard_error
from realize.measurements import FrequencyResponse
from realize.models import DDAE, Parameter, StructuredModel

NO_CANDIDATES = CandidateTable()
_LISTED_DELAYS = 6
_LISTED_ENTRIES = 4


@dataclass(frozen=True)
class Delay:
    """A fitted delay. Times are in seconds.

    Attributes
    ----------
    value, std : float
        The delay and its standard error, which is 0 if the delay was fixed. It allows for noise,
        for what the model leaves out, and for rival models.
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
    established : bool
        True only if the data needs this delay, and every model that fits about as well has it too.
        Any other delay only shapes the response, and says nothing about the system.
    """

    value: float
    std: float
    kind: str = "path"
    arrival: float | None = None
    share: float | None = None
    entries: tuple[str, ...] = ()
    alias_period: float | None = None
    established: bool = True

    def __float__(self) -> float:
        return self.value

    def __str__(self) -> str:
        return with_error(self.value, self.std, "s")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FitResult(Summary):
    """A fitted model, and how far to trust it. Print it for a summary.

    Attributes
    ----------
    model : DDAE or StructuredModel
        A `StructuredModel` only if you asked for a structure that has more than delays in it.
    error : float
        ‖model − data‖ / ‖data‖ over all samples and entries, after the weight.
    parameter_count : int
        Number of real values estimated, delays included.
    converged : bool
        Whether `tol` was met or, without it, whether a larger model would gain little. If not,
        one of `notes` says why.
    delays : tuple of Delay
        In the order that you gave them. Otherwise the established ones come first, and within each
        group the paths, the strongest first, come before the loops.
    parameters : dict
        Value and standard error of each other parameter of the structure, by name.
    structure, weight : str
        The kind of model that was chosen, and the weight that was used.
    noise : float
        The part of `error` that looks like noise, and that no model could remove.
    classification : Classification or None
    stability : Stability or None
        None for a structure with no DDAE form, or if the analysis failed.
    passivity : Passivity or None
        None if the data is not that of a network, or if the analysis failed.
    notes : tuple of str
        Warnings, each with a remedy, and with a `code` for programs to test.
    candidates : sequence
        The models that the search weighed, with size, error, score and why each won or lost.
    stages : tuple
        With method="loewner", each stage's `name`, `text` and `error`. The stage "delay" also has
        the scanned `delays` and the `costs` over them. Empty with method="auto".
    data : FrequencyResponse
        What was fitted.
    """

    model: DDAE | StructuredModel
    error: float
    parameter_count: int
    converged: bool
    delays: tuple[Delay, ...]
    structure: str
    weight: str
    noise: float
    classification: Classification | None
    stability: Stability | None
    data: FrequencyResponse
    parameters: dict[str, tuple[float, float]] = field(default_factory=dict)
    passivity: Passivity | None = None
    notes: tuple[Note, ...] = ()
    candidates: CandidateTable = NO_CANDIDATES
    stages: tuple[Stage, ...] = ()
    # From a complex vector s on the imaginary axis to standard errors shaped like ``model(s)``.
    # It must pickle.
    _response_std: Callable[[Array], Array] | None = None
    _call: str | None = None  # The code that repeats the fit.
    _alternatives: Callable[[], tuple["FitResult", ...]] = tuple  # It must pickle too.
    _notable: tuple[str, ...] = ()  # A sentence on each alternative that the summary names.
    _noise_text: str = ""  # What the noise was found to be like.
    _worst_entry: tuple[str, float] | None = None  # Its name, and its own relative error.

    def __post_init__(self) -> None:
        object.__setattr__(self, "notes", as_notes(self.notes))

    @property
    def order(self) -> int:
        """Number of differential states of the model."""
        return self.model.order

    @property
    def stable(self) -> bool | None:
        """Whether stability is established; None if it was not analysed."""
        return None if self.stability is None else self.stability.stable

    @property
    def passive(self) -> bool | None:
        """Whether passivity is established; None if it was not analysed."""
        return None if self.passivity is None else self.passivity.passive

    @cached_property
    def alternatives(self) -> tuple["FitResult", ...]:
        """The other good trade-offs between size and error, as results, the smallest first.

        They are refined and analysed when this is first read.
        """
        return self._alternatives()

    def response_std(self, s: ArrayLike) -> Array:
        """The standard error sqrt(E|error|²) of ``model(s)``, with the same shape, for s = iω.

        About 95% of the true values lie within twice this distance. It counts what noise does to
        a model of this structure, and not what the structure cannot describe.
        """
        points = laplace_points(s)
        if points.real.any():
            raise InputError(
                "response_std needs points on the imaginary axis. Give s = 1j * omega."
            )
        if self._response_std is None:
            raise InputError(
                "This result holds no covariance of its response. "
                "Fit realize.estimate_response(record) to get one."
            )
        return self._response_std(points)

    def as_json(self) -> dict[str, Any]:
        """The figures as plain values, with None for those that are not finite."""
        return {
            "error": self.error,
            "noise": self.noise,
            "weight": self.weight,
            "worst_entry": self._worst_entry
            and dict(zip(("name", "error"), self._worst_entry, strict=True)),
            "converged": self.converged,
            "structure": self.structure,
            "order": self.order,
            "parameter_count": self.parameter_count,
            "delays": [
                {name: json_value(value) for name, value in vars(delay).items()}
                for delay in self.delays
            ],
            "parameters": {
                name: {"value": value, "std": json_value(std)}
                for name, (value, std) in self.parameters.items()
            },
            "stable": self.stable,
            "passive": self.passive,
            "kind": None if self.classification is None else self.classification.kind,
            "stages": [stage.as_json() for stage in self.stages],
            "notes": [str(note) for note in self.notes],
            "note_codes": [note.code for note in self.notes],
        }

    def _rows(self) -> list[tuple[str, str]]:
        rows = [("Model", self._size_text()), ("Error", self._error_text()), *self._weight_rows()]
        rows += self._delay_rows()
        for name, (value, std) in self.parameters.items():
            rows.append((name.capitalize(), f"{value:.6g} ± {std:.2g}"))
        rows.append(("Stability", self._stability_text()))
        if self.passivity is not None:
            rows.append(("Passivity", str(self.passivity)))
        rows += labelled({"Smaller": self._notable, "Stages": map(str, self.stages)})
        return rows + [("Note", note) for note in self.notes]

    def _size_text(self) -> str:
        model = self.model
        return (
            f"{self.structure}, {model.outputs}×{model.inputs}: {plural(model.order, 'state')}, "
            f"{plural(len(self.delays), 'delay')}, {plural(self.parameter_count, 'parameter')}"
        )

    def _error_text(self) -> str:
        text = percent(self.error)
        if self._worst_entry is not None:
            text += (
                f", and {percent(self._worst_entry[1])} on the worst entry, {self._worst_entry[0]}"
            )
        return text if self.error < 1e-8 else f"{text}; the noise is about {percent(self.noise)}"

    def _weight_rows(self) -> list[tuple[str, str]]:
        return [("Weight", ": the noise is ".join(filter(None, [self.weight, self._noise_text])))]

    def _delay_rows(self) -> list[tuple[str, str]]:
        claimed = [delay for delay in self.delays if delay.established]
        others = np.array([delay.value for delay in self.delays if not delay.established])
        texts = [self._delay_text(delay) for delay in claimed[:_LISTED_DELAYS]]
        if rest := claimed[_LISTED_DELAYS:]:
            times = span(np.array([delay.value for delay in rest]), "s")
            texts.append(f"and {len(rest)} more, {times}" if rest[1:] else f"and {rest[0]}")
        if periods := [delay.alias_period for delay in claimed if delay.alias_period]:
            period = engineering(periods[0], "s")
            texts.append(f"this grid cannot tell delays apart that differ by {period}")
        if not others.size:
            return labelled({"Delays": texts or ["none"]})
        times = listing(engineering(time, "s", 3) for time in np.sort(others))
        if len(others) > _LISTED_ENTRIES:
            times = f"{len(others)} delays, {span(others, 's')},"
        verb = "shape" if len(others) > 1 else "shapes"
        shaping = f"{times} only {verb} the response"
        return labelled({"Delays": [*(texts or ["none is established"]), shaping]})

    def _delay_text(self, delay: Delay) -> str:
        text = str(delay) if delay.std else f"{delay} (fixed)"
        if delay.kind == "loop":
            return f"{text} in a loop"
        if self.model.inputs * self.model.outputs > 1:
            text += f" on {listing(delay.entries, _LISTED_ENTRIES)}"
        if delay.arrival is not None and delay.arrival > 1.001 * delay.value:
            text += f"; arrives at {engineering(delay.arrival, 's')}"
        return text

    def _stability_text(self) -> str:
        if self.stability is None:
            return "not analysed"
        has_loop = any(delay.kind == "loop" for delay in self.delays)
        kind = f" ({self.classification.kind})" if self.classification and has_loop else ""
        if not self.stability.stable:
            return self.stability.reason
        if not self.stability.strongly_stable:
            return f"stable{kind}, but a tiny change of a delay can make it unstable"
        return f"stable{kind}"

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self._size_text()}, error {percent(self.error)}>"


@dataclass(frozen=True, eq=False)
class ResponseStd:
    """Standard errors of a fitted response. It rebuilds the fit, so as to keep no working array."""

    data: FrequencyResponse
    weight: str | Array
    constructor: Callable[[ResponseProblem], Candidate]

    def __call__(self, s: Array) -> Array:
        return self.constructor(scaled_problem(self.data, self.weight)).response_std(s)


def described_delays(
    candidate: Candidate, rivals: list[Rival], ports: Ports, asked: tuple[Parameter, ...] | None
) -> list[tuple[Delay, FoundDelay]]:
    """The delays in seconds, in the order of `FitResult.delays`."""
    problem = candidate.problem
    period, unit = alias_period(problem.omega), problem.omega_unit
    pairs, everything = [], candidate.delays()
    paths = sum(found.paths is not None for found in everything)
    for found in everything:
        alias = None if period is None or found.bounds[0] == found.bounds[1] else period / unit
        delay = Delay(
            value=found.value / unit,
            std=standard_error(found, candidate, rivals) / unit,
            kind="loop",
            alias_period=alias,
            established=is_established(found, candidate, rivals, paths),
        )
        if found.paths is not None:
            sizes = {entry: np.linalg.norm(path) for entry, path in found.paths.items()}
            ranked = sorted(sizes, key=lambda entry: -sizes[entry])
            lag = _mean_lag(problem.omega, np.array(list(found.paths.values())), found.value)
            delay = replace(
                delay,
                kind="path",
                arrival=(found.value + lag) / unit,
                share=float(np.linalg.norm(list(sizes.values()))),
                entries=tuple(ports.entry_name(*divmod(e, problem.shape[1])) for e in ranked),
            )
        pairs.append((delay, found))
    pairs.sort(key=lambda pair: (pair[0].kind == "loop", -(pair[0].share or 0), pair[0].value))
    pairs.sort(key=lambda pair: not pair[0].established)
    if asked is not None:
        bounds = np.nan_to_num([parameter.bounds for parameter in asked])
        pairs.sort(key=lambda pair: np.abs(bounds - np.nan_to_num(pair[1].bounds)).max(1).argmin())
    return pairs


def _mean_lag(omega: Array, paths: Array, delay: float) -> float:
    """The group delay of `paths` beyond `delay`, averaged with their energy."""
    advanced = paths * np.exp(1j * omega * delay)
    turns = advanced[:, 1:] * advanced[:, :-1].conj()
    total = np.abs(turns).sum(axis=0) @ np.diff(omega)
    # A zero on the axis flips the phase by half a turn without delaying anything.
    phases = np.where(turns.real > 0, np.angle(turns), 0)
    return max(float(-(np.abs(turns) * phases).sum() / total), 0.0) if total > 0 else 0.0
