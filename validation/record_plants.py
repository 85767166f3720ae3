"""Seeded synthetic experiments with known truth, simulated by `realize.simulate`."""

from dataclasses import dataclass

import numpy as np
from scipy import signal
from scipy.linalg import block_diag

import realize

COUNT = 800
SAMPLES = np.arange(float(COUNT))


@dataclass(frozen=True)
class Experiment:
    """`delays` are those that a fit should report, from the shortest."""

    plant: realize.DDAE
    record: realize.TimeRecord
    delays: list


def process(numerator, denominator, delay):
    A, B, C, _ = signal.tf2ss(numerator, denominator)
    return realize.DDAE(A=A, B=[None, B], C=C, delays=[0, delay]), [delay]


def first_order(rng):
    return process([rng.uniform(0.5, 3)], [rng.uniform(8, 60), 1], rng.uniform(2, 25))


def second_order(rng):
    slow = rng.uniform(15, 50)
    lags = np.polymul([slow, 1], [slow * rng.uniform(0.2, 0.6), 1])
    return process([-rng.uniform(0.5, 3)], lags, rng.uniform(5, 25))


def oscillator(rng):
    omega, damping = rng.uniform(0.05, 0.4), rng.uniform(0.05, 0.5)
    return process([omega**2], [1, 2 * damping * omega, omega**2], rng.uniform(3, 20))


def inverse_response(rng):
    slow = rng.uniform(20, 40)
    return process([-0.6 * slow, 1], np.polymul([slow, 1], [0.3 * slow, 1]), rng.uniform(3, 15))


def integrator(rng):
    return process([rng.uniform(0.01, 0.05)], [1, 0], rng.uniform(5, 25))


def no_delay(rng):
    A, B, C, _ = signal.tf2ss([1], np.polymul([rng.uniform(15, 50), 1], [rng.uniform(3, 8), 1]))
    return realize.DDAE(A=A, B=B, C=C), []


def recycle(rng):
    rate, back, delay = 1 / rng.uniform(4, 12), rng.uniform(0.4, 0.7), rng.uniform(25, 60)
    A = [-rate, rng.choice([-1, 1]) * back * rate]
    return realize.DDAE(A=A, B=rate, C=1.0, delays=[0, delay]), [delay]


def disturbance(rng, pole):
    """Of unit variance."""
    white = rng.standard_normal(3 * COUNT)
    return signal.lfilter([np.sqrt(1 - pole**2)], [1, -pole], white)[-COUNT:]


def respond(plant, u):
    t = np.arange(float(len(u)))
    return realize.simulate(plant, t, u, intersample="held", states=False).y


def noisy(rng, y, share, pole=0.0):
    noise = np.column_stack([disturbance(rng, pole) for _ in y.T])
    return y + share * y.std(axis=0) * noise


def binary(rng, count=COUNT, clock=8):
    return np.repeat(rng.choice([-1.0, 1.0], count // clock + 1), clock)[:count]


def step(rng, plant):
    u = 1.0 * (SAMPLES >= 60)
    return u, noisy(rng, respond(plant, u), 0.01)


def prbs(rng, plant):
    u = binary(rng)
    return u, noisy(rng, respond(plant, u), 0.05)


def chirp(rng, plant):
    def sweep(t):
        return np.sin(0.8 * t**2 / (2 * COUNT))

    return sweep(SAMPLES), noisy(rng, realize.simulate(plant, SAMPLES, sweep).y, 0.05)


def mid_run(rng, plant):
    """The log begins while the plant runs, and the noise is coloured."""
    u = binary(rng, 2 * COUNT)
    return u[COUNT:], noisy(rng, respond(plant, u)[COUNT:], 0.1, 0.9)


def drifting(rng, plant):
    u, y = prbs(rng, plant)
    return u, y + 2 * y.std() * SAMPLES[:, None] / COUNT


def disturbed(rng, plant):
    """A slow disturbance, with a little white noise on top."""
    u = binary(rng) - 1
    u[:10] = 0
    return u, noisy(rng, noisy(rng, respond(plant, u), 0.15, 0.995), 0.02)


def nonlinear(rng, plant):
    """Several steps, and a sensor whose gain changes by a tenth over the range."""
    u = np.append(np.zeros(40), np.repeat(rng.uniform(-1, 1, 8), 95))
    y = respond(plant, u)
    return u, noisy(rng, y + 0.05 * y**2 / np.ptp(y), 0.005)


def closed_loop(rng, plant):
    """A proportional controller follows a set point against a disturbance."""
    pulse = respond(plant, 1.0 * (SAMPLES == 0))[:, 0]
    gain = 0.6 / np.abs(plant(1j * np.linspace(0.03, 1, 200))).max() * np.sign(pulse.sum())
    gain = np.sign(gain) * min(abs(gain), 0.9 / np.abs(pulse[:200].sum()))
    reference, u, y = binary(rng, clock=25), np.zeros(COUNT), np.zeros(COUNT)
    noise = 0.05 * respond(plant, gain * reference).std() * disturbance(rng, 0.9)
    for k in range(COUNT):
        y[k] = pulse[k:0:-1] @ u[:k] + noise[k]
        u[k] = gain * (reference[k] - y[k])
    return u, y


PLANTS = (first_order, second_order, oscillator, inverse_response, integrator, no_delay, recycle)
TESTS = (step, prbs, chirp, mid_run, drifting, nonlinear, closed_loop, disturbed)


def experiment(make_plant, test, seed):
    rng = np.random.default_rng([PLANTS.index(make_plant), TESTS.index(test), seed])
    plant, delays = make_plant(rng)
    u, y = test(rng, plant)
    return Experiment(plant, realize.TimeRecord(t=SAMPLES, u=u + 40, y=y + 300), delays)


def two_by_two(seed):
    """Four lags with dead times between the samples, and 5% noise. `delays` run row by row."""
    rng = np.random.default_rng(seed)
    delays = rng.permutation([1, 4, 7, 12]) + rng.uniform(0.15, 0.85, 4)
    rates = 1 / rng.uniform(6, 20, 4)
    gains = rng.uniform(0.6, 2, 4) * rng.choice([-1, 1], 4)
    B = np.zeros((5, 4, 2))
    B[np.arange(1, 5), np.arange(4), [0, 1, 0, 1]] = gains * rates
    C = block_diag([1, 1], [1, 1])
    plant = realize.DDAE(A=-np.diag(rates), B=B, C=C, delays=[0, *delays])
    u = np.column_stack([binary(rng, clock=4), binary(rng, clock=4)])
    record = realize.TimeRecord(t=SAMPLES, u=u, y=noisy(rng, respond(plant, u), 0.05))
    return Experiment(plant, record, list(delays))
