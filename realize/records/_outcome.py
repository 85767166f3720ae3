"""What either kind of fit leaves for the result: a model in the user's terms, and its residuals."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.linalg import block_diag

from realize._core.arrays import Array
from realize.errors import SingularError
from realize.fitting import Delay
from realize.models import DDAE, StructuredModel
from realize.records._channel import Channel
from realize.records._frame import Frame
from realize.records._network import Network
from realize.records._process import Process, process_of

# A stable stand-in for an integrator forgets this share over the record.
LEAK = 1e-4


@dataclass(frozen=True, eq=False)
class Outcome:
    """Sequences have one item for each output. `gain` is the static one, without integrators.

    `rate` is the slope of each output for a unit step in each input, through integrators.
    """

    model: DDAE | StructuredModel
    structure: str
    parameter_count: int
    delays: list[Delay]
    frames: Sequence[Frame]
    residuals: Sequence[Array]
    baselines: Sequence[Array]
    gain: Array
    rate: Array
    processes: list[Process] = field(default_factory=list)
    parameters: dict[str, tuple[float, float]] = field(default_factory=dict)

    @property
    def errors(self) -> Array:
        """Relative to each output's variation."""
        return np.array([f.error(e) for f, e in zip(self.frames, self.residuals, strict=True)])

    def levels(self, number: int) -> tuple[Array, Array, Array]:
        """For one record: inputs and outputs that are in equilibrium, and the outputs' drift."""
        records, starts = self.frames[0].study.records, [frame.start for frame in self.frames]
        first = records[number].u[0]
        before = np.array([0 * first if start == "rest" else first for start in starts])
        inputs = np.zeros(len(first)) if "rest" in starts else first
        if set(starts) == {"running"} and not self.rate.any():
            inputs = records[number].u.mean(axis=0)
        pairs = list(zip(self.frames, self.baselines, strict=True))
        outputs = np.array([f.means[number] + own[number] for f, own in pairs])
        drift = np.array([own[len(records) + number] if f.drifting else 0.0 for f, own in pairs])
        if self.rate.any():
            # An integrator is in equilibrium at one input only, which its drift reveals.
            slopes = drift + np.sum(self.rate * (inputs - before), axis=1)
            inputs = inputs - np.linalg.pinv(self.rate) @ slopes
            left = drift + np.sum(self.rate * (inputs - before), axis=1)
            drift = np.where(np.abs(left) > 1e-9 * np.abs(slopes).max(), left, 0.0)
        return inputs, outputs + np.sum(self.gain * (inputs - before), axis=1), drift


def of_paths(channels: Sequence[Channel], *, stable: bool) -> Outcome:
    """Each path becomes a block of states behind its own delayed input."""
    study = channels[0].frame.study
    record, paths = study.records[0], [path for each in channels for path in each.paths]
    lags = sorted({0.0, *(path.delay for path in paths)})
    size, shape = sum(path.order for path in paths), (record.outputs, record.inputs)
    B, C = np.zeros((len(lags), size, shape[1])), np.zeros((shape[0], size))
    D, gain, rate = np.zeros((len(lags), *shape)), np.zeros(shape), np.zeros(shape)
    blocks, delays, processes, first = [], [], [], 0
    for i, channel in enumerate(channels):
        alone = Counter(path.input for path in channel.paths)
        for k, (path, std) in enumerate(zip(channel.paths, channel.delay_errors, strict=True)):
            n, j, lag = path.order, path.input, lags.index(path.delay)
            weights = np.pad(channel.numerator(k), (0, n - path.zeros))
            A = path.chain[:, :n].copy()
            static = _static_gain(path.chain, weights, len(path.rates))
            if path.integrating:
                rate[i, j] += static * path.slow
                A[-1, -1] = -LEAK / study.duration * stable
            else:
                gain[i, j] += static
            blocks.append(A)
            B[lag, first : first + n, j], C[i, first : first + n] = path.chain[:, n], weights[:n]
            D[lag, i, j] += weights[n]
            first += n
            entry = record.ports.entry_name(i, j)
            if path.bounds[1] > 0:
                delays.append(
                    Delay(float(path.delay), float(std), share=channel.share(k), entries=(entry,))
                )
            if alone[j] == 1:
                processes.append(process_of(path, channel.numerator(k), std, entry, i))
    states = {"A": block_diag(*blocks), "B": B, "C": C} if size else {}
    echoes = len(paths) > sum(len({path.input for path in each.paths}) for each in channels)
    return Outcome(
        model=DDAE(**states, D=D, delays=lags),
        structure="rational" if not delays else "paths" if echoes else "dead_time",
        parameter_count=sum(channel.parameter_count for channel in channels),
        delays=delays,
        frames=[channel.frame for channel in channels],
        residuals=[channel.residual for channel in channels],
        baselines=[channel.baseline for channel in channels],
        gain=gain,
        rate=rate,
        processes=sorted(filter(None, processes), key=lambda each: (each.output, each.input)),
    )


def _static_gain(chain: Array, weights: Array, n: int) -> float:
    """From state `n`, which drives the `n` before it, to the output."""
    states = np.linalg.lstsq(chain[:n, :n], -chain[:n, n], rcond=1e-15)[0]
    return float(weights[:n] @ states + weights[n])


def of_network(network: Network) -> Outcome:
    system, errors, model = network.system, network.parameter_errors(), network.system.model()
    delays = [
        replace(
            delay, value=float(system.p[k]), std=float(errors[k]), arrival=None, alias_period=None
        )
        for k, delay in system.delays.items()
    ]
    named = model.structure.parameters if isinstance(model, StructuredModel) else ()
    try:
        gain = model(0.0)[0].real
    except SingularError:
        gain = np.zeros((model.outputs, model.inputs))
    return Outcome(
        model=model,
        structure=system.structure,
        parameter_count=system.parameter_count,
        delays=delays,
        frames=network.frames,
        residuals=network.residuals,
        baselines=network.baselines,
        gain=gain,
        rate=0 * gain,
        parameters={
            p.name: (float(system.p[k]), float(errors[k]))
            for k, p in enumerate(named)
            if not p.is_delay
        },
    )
