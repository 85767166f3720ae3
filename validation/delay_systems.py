"""Seeded, synthetic systems with known delays, and noisy sweeps of them. None of it uses `realize`.

Every system is written as

    E x′(t) = Σ A[k] x(t − τₖ) + B[k] u(t − τₖ),    y(t) = Σ C[k] x(t − τₖ) + D[k] u(t − τₖ)

with τ₀ = 0. Each draw has its own grid, units, and kind and level of noise. It is kept only if the
system is stable, and if the data determines each delay to 0.5% by the Cramér-Rao bound.
"""

import zlib
from dataclasses import dataclass

import numpy as np

LEAST_DECAY = 0.02
LARGEST_BOUND = 0.005


@dataclass(frozen=True)
class System:
    """`layers[k]` is [[A, B], [C, D]] at `delays[k]`. E is diagonal, with `order` ones."""

    layers: np.ndarray
    delays: np.ndarray
    order: int
    size: int
    # Whether other models, whose delays are sums or differences of these, have the same response.
    is_ambiguous: bool = False

    def blocks(self, s):
        n, whole = self.size, np.tensordot(np.exp(-np.outer(s, self.delays)), self.layers, 1)
        pencil = s[:, None, None] * np.diag(np.arange(n) < self.order) - whole[:, :n, :n]
        return pencil, whole[:, :n, n:], whole[:, n:, :n], whole[:, n:, n:]

    def __call__(self, s):
        pencil, B, C, D = self.blocks(s)
        return D + C @ np.linalg.solve(pencil, B)

    def is_stable(self):
        """By the argument principle, on a line just left of the axis."""
        s = 1j * np.linspace(0, 150, 6000) - LEAST_DECAY
        turns = np.unwrap(np.angle(np.linalg.det(self.blocks(s)[0]) / (s + 2) ** self.order))
        return abs(turns[-1] - turns[0]) < np.pi / 2


def skeleton(rng, order, delays, shape=(1, 1), algebraic=0):
    """Stable modes in a random basis with random B and C, and slices for x and for the ports."""
    size = order + algebraic
    layers = np.zeros((delays + 1, size + shape[0], size + shape[1]))
    modal = np.diag(-rng.uniform(0.4, 3, order))
    for k in range(0, order - 1, 2):
        centre, damping = rng.uniform(1, 9), rng.uniform(0.08, 0.5)
        modal[k : k + 2, k : k + 2] = centre * np.array([[-damping, 1], [-1, -damping]])
    basis, x, ports = (
        np.linalg.qr(rng.normal(size=(order, order)))[0],
        slice(order),
        slice(size, None),
    )
    layers[0, x, x] = basis @ modal @ basis.T
    layers[0, x, ports] = rng.normal(size=(order, shape[1]))
    layers[0, ports, x] = rng.normal(size=(shape[0], order))
    layers[0, order:size, order:size] = -np.eye(algebraic)
    times = rng.permutation(np.cumsum(rng.uniform(0.7, 1 + 6 / max(delays, 1), delays)))
    return System(layers, np.r_[0, times], order, size), x, ports


def choose(rng, *options):
    return options[rng.integers(len(options))]


def loop(rng, order, delays=1, shape=(1, 1), rank=None, dead_time=False):
    """x′ = A₀ x + Σ Aₖ x(t − τₖ) + B u(t − θ), y = C x."""
    system, x, ports = skeleton(rng, order, delays + dead_time, shape)
    for layer in system.layers[1 : delays + 1]:
        coupling = rng.normal(size=(order, order))
        if rank:
            coupling = rng.normal(size=(order, rank)) @ rng.normal(size=(rank, order))
        layer[x, x] = rng.uniform(0.6, 1.2) * coupling / np.linalg.norm(coupling, 2)
    if dead_time:
        system.layers[[0, -1], x, ports] = system.layers[[-1, 0], x, ports]
    return system


def neutral(rng, order, shape):
    """A wave v that comes back after τ, and exchanges energy with the states."""
    system, x, ports = skeleton(rng, order, 1, shape, algebraic=1)
    now, late, v = *system.layers, order
    now[v, x], now[v, ports] = rng.normal(0, 0.3, order), rng.normal(size=shape[1])
    late[x, v], late[ports, v] = rng.normal(size=order), rng.normal(size=shape[0])
    late[v, v] = choose(rng, -1, 1) * rng.uniform(0.25, 0.75)
    return system


def duct(rng):
    """A loudspeaker, the way to a microphone, and two ends that reflect, one with losses."""
    layers, (speaker, *_) = np.zeros((4, 5, 5)), skeleton(rng, 2, 3)
    way, there, back = 1, 2, 3
    end, wave, port, corner = 2, 3, 4, rng.uniform(6, 20)
    layers[0, :2, :2], layers[way, :2, port] = speaker.layers[0, :2, :2], speaker.layers[0, :2, 2]
    layers[0, wave, :2], layers[0, wave, wave] = speaker.layers[0, 2, :2], -1
    layers[back, wave, end] = rng.uniform(0.5, 0.9)
    layers[0, end, end], layers[there, end, wave] = -corner, -corner * rng.uniform(0.5, 0.9)
    layers[0, port, [wave, end]] = 1
    return System(layers, speaker.delays, 3, 4, is_ambiguous=True)


def input_delays(rng, order, shape):
    """Shared states behind one dead time for each input."""
    system, x, _ = skeleton(rng, order, shape[1], shape)
    for k, column in enumerate(range(order, order + shape[1]), 1):
        system.layers[[0, k], x, column] = system.layers[[k, 0], x, column]
    return system


def closed_loop(rng):
    """From the setpoint to the output of a lag with dead time, under tight PI control."""
    layers, delay, rate = np.zeros((2, 3, 3)), rng.uniform(0.2, 1), rng.uniform(0.2, 2)
    gain, reset = rng.uniform(0.4, 1.3) / delay, rng.uniform(0.1, 0.4) / delay
    layers[0] = [[-rate, 0, 0], [-1, 0, 1], [1, 0, 0]]
    layers[1, 0] = [-gain, gain * reset, gain]
    return System(layers, np.array([0, delay]), 2, 2)


def strong_loop(rng):
    """A dead time before a lag whose delayed feedback nearly makes it oscillate."""
    layers, times = np.zeros((3, 2, 2)), np.r_[0, rng.uniform(0.3, 2, 2)]
    layers[0] = [[-rng.uniform(0.3, 1.5), 0], [1, 0]]
    layers[1, 0, 0], layers[2, 0, 1] = -rng.uniform(1.2, 2) / times[1], 1
    return System(layers, times, 1, 1)


MULTIPORTS = ((2, 2), (1, 2), (3, 1), (3, 2))
FAMILIES = {
    "loop": lambda r: loop(r, choose(r, 1, 2, 3, 4, 5)),
    "loop_mimo": lambda r: loop(r, choose(r, 2, 3, 4, 5, 6), 1, choose(r, *MULTIPORTS)),
    "low_rank": lambda r: loop(r, choose(r, 4, 6, 7), 1, choose(r, (1, 1), (2, 2)), rank=1),
    "two_loops": lambda r: loop(r, choose(r, 1, 2, 3, 4), 2, choose(r, (1, 1), (2, 2))),
    "three_loops": lambda r: loop(r, choose(r, 1, 2), 3, choose(r, (1, 1), (2, 2))),
    "dead_time_loop": lambda r: loop(
        r, choose(r, 1, 2, 3), 1, choose(r, (1, 1), (2, 1)), None, True
    ),
    "neutral": lambda r: neutral(r, choose(r, 1, 2, 3, 4), choose(r, (1, 1), (2, 2), (1, 2))),
    "duct": duct,
    "strong_loop": strong_loop,
    "closed_loop": closed_loop,
    "input_delays": lambda r: input_delays(r, choose(r, 2, 3, 4), choose(r, (2, 2), (2, 3))),
    "dead_time": lambda r: loop(r, choose(r, 1, 2, 3, 4, 5), 0, dead_time=True),
    "no_delay": lambda r: loop(r, choose(r, 2, 3, 5, 7), 0, choose(r, (1, 1), (2, 2))),
}


@dataclass(frozen=True)
class Sweep:
    """Noisy `values` at `omega`. The system counts time in `unit` seconds, and has the `gain`."""

    system: System
    omega: np.ndarray
    values: np.ndarray
    unit: float
    gain: float
    noise: float
    text: str

    @property
    def delays(self):
        return np.sort(self.system.delays[1:]) * self.unit

    def truth(self, omega):
        return self.gain * self.system(1j * omega * self.unit)


def delay_bounds(system, s, sigma):
    """The Cramér-Rao bounds of the delays, if every nonzero entry is unknown too."""
    places, count = np.nonzero(system.layers), len(system.delays) - 1
    pencil, B, C, D = system.blocks(s)
    inverse, (outputs, inputs) = np.linalg.inv(pencil), D.shape[1:]
    left = np.concatenate([C @ inverse, np.tile(np.eye(outputs), (len(s), 1, 1))], axis=2)
    right = np.concatenate([inverse @ B, np.tile(np.eye(inputs), (len(s), 1, 1))], axis=1)
    shifts = np.exp(-np.outer(system.delays, s))[:, :, None, None]
    columns = [
        -s[:, None, None] * shifts[k] * (left @ system.layers[k] @ right)
        for k in range(1, count + 1)
    ]
    columns += [
        shifts[k] * left[:, :, [i]] * right[:, [j]] for k, i, j in zip(*places, strict=True)
    ]
    jacobian = np.sqrt(2) * np.array([(column / sigma).ravel() for column in columns]).view(float).T
    own, others = jacobian[:, :count], jacobian[:, count:]
    own = own - others @ np.linalg.lstsq(others, own, rcond=1e-9)[0]
    return np.sqrt(np.diag(np.linalg.inv(own.T @ own)))


def draw(family, seed):
    rng = np.random.default_rng([seed, zlib.crc32(family.encode())])
    count, top = int(rng.integers(250, 700)), rng.uniform(12, 20)
    grids = {
        "even": np.linspace(0, top, count),
        "offset": np.linspace(0.4, top, count),
        "logarithmic": np.geomspace(0.1, top, count),
        "random": np.sort(rng.uniform(0, top, count)),
    }
    grid = choose(rng, *grids)
    omega, level = grids[grid], rng.uniform(0.002, 0.008)
    kind, share = choose(rng, ("constant", 0), ("proportional", 1), ("mixed", 0.9))
    while True:
        if not (system := FAMILIES[family](rng)).is_stable():
            continue
        power = np.abs(exact := system(1j * omega)) ** 2
        sigma = level * np.sqrt(share * power + (1 - share) * power.mean())
        if np.all(delay_bounds(system, 1j * omega, sigma) < LARGEST_BOUND * system.delays[1:]):
            break
    values = exact + sigma * (rng.normal(size=(*exact.shape, 2)) @ [1, 1j]) / np.sqrt(2)
    unit, gain = 10 ** rng.uniform(-10, 3), 10 ** rng.uniform(-6, 6)
    text = (
        f"{'×'.join(map(str, exact.shape[1:]))}, {count} {grid} samples, {level:.1%} {kind} noise"
    )
    return Sweep(system, omega / unit, gain * values, unit, gain, level, text)
