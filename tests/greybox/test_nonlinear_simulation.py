import math
import subprocess
import sys

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import realize
from realize.errors import AnalysisError, InputError, RealizeError, SingularError
from realize.greybox import Disturbance, Model, analyse, check, equilibrium, linearize, simulate
from validation.nonlinear_models import (
    EXACT,
    G,
    angle_equation,
    cartesian_pendulum,
    coupled_support,
    gerdin_pendulum,
    hybrid_pendulum,
    hybrid_support,
    reactor_pair,
)


def counts(found):
    return found.strangeness_index, found.algebraic, found.differential, found.undetermined


def test_gerdin_example_2_5_leaves_one_variable_free():
    model = Model(lambda x, dx, t: [dx.a == x.c**2, x.c == x.b**3 + t], variables="a b c")
    assert counts(analyse(model)) == (0, 1, 1, 1)


def test_gerdin_example_2_2_has_index_1():
    assert analyse(Model(lambda x, dx: [dx.a == -x.a, x.b == x.a**2], variables="a b")).index == 1


def test_gerdin_example_2_3_has_no_solution():
    model = Model(lambda x, dx, t: [dx.a + x.b, x.c == t**2, x.c == -5], variables="a b c")
    with pytest.raises(SingularError, match="contradict"):
        analyse(model)


def test_the_pendulum_has_the_published_ranks_and_start():
    found = analyse(gerdin_pendulum(), initial={"z1": 0.5, "z3": -0.1})
    assert (counts(found), found.index) == ((2, 3, 2, 0), 3)
    start = [found.initial[name] for name in ("z2", "z4", "z5")]
    assert start == pytest.approx([-0.866025, -0.057735, 8.508937], abs=1e-6)


@pytest.mark.parametrize("eta", [0.5, -3.0])
def test_a_time_varying_model_that_defeats_frozen_coefficients(eta):
    # Gear and Petzold's example, on which backward Euler diverges for eta below -1/2.
    def equations(x, dx, t):
        return [x.a + eta * t * x.b == np.sin(t), dx.a + eta * t * dx.b + (1 + eta) * x.b == 0]

    model, t = Model(equations, variables="a b"), np.linspace(0, 3, 13)
    assert counts(analyse(model)) == (1, 2, 0, 0)
    assert simulate(model, t)["b"] == pytest.approx(-np.cos(t), abs=1e-7)


def test_the_cartesian_pendulum_follows_the_angle_equation():
    t = np.arange(0, 60, 0.5)
    u = 0.8 * np.sign(np.sin(1.1 * t))
    run = simulate(cartesian_pendulum(), t, u, seed=None, rtol=1e-10)
    assert np.abs(run["x1"] ** 2 + run["x2"] ** 2 - 6.25**2).max() < 1e-9
    assert run.y[:, 0] == pytest.approx(angle_equation(t, u), abs=1e-6)


def test_a_pendulum_that_goes_over_the_top_keeps_its_energy():
    model, t = gerdin_pendulum().with_values(b=0), np.linspace(0, 20, 201)
    run = simulate(model, t, initial={"z1": 0, "z3": 7.0}, seed=None, rtol=1e-10)
    assert run["z2"].max() > 0.99
    assert (run["z3"] ** 2 + run["z4"] ** 2) / 2 + G * run["z2"] == pytest.approx(24.5 - G, 1e-6)


def test_robertsons_stiff_kinetics():
    def equations(x, dx):
        back = 1e4 * x.b * x.c
        return [
            dx.a == back - 0.04 * x.a,
            dx.b == 0.04 * x.a - back - 3e7 * x.b**2,
            x.a + x.b + x.c == 1,
        ]

    run = simulate(Model(equations, variables="a b c"), [0, 40], initial={"a": 1, "b": 0})
    assert run.values[-1] == pytest.approx([0.7158270687, 9.185534764e-6, 0.2841637457], 1e-6)


@pytest.mark.parametrize("seed", range(6))
def test_units_do_not_matter(seed):
    second, metre = 10.0 ** np.random.default_rng(seed).uniform(-8, 6, 2)

    def logistic(x, dx):
        return [second * dx.a == x.a - x.square / metre, x.square == x.a**2]

    t = np.linspace(0, 8, 9)
    run = simulate(Model(logistic, variables="a square"), t * second, initial={"a": 0.01 * metre})
    assert run["a"] / metre == pytest.approx(1 / (1 + 99 * np.exp(-t)), 1e-6)


def test_a_blow_up_is_reported_with_its_time():
    model = Model(lambda x, dx: dx.a == x.a**2, variables="a")
    with pytest.raises(realize.errors.SimulationError, match=r"t = (1|0\.99)"):
        simulate(model, [0, 2], initial={"a": 1})


def test_a_nonlinear_delay_equation_by_steps():
    model = Model(lambda x, dx: dx.a == -(x.delayed(1.0).a ** 2), variables="a")
    t = np.linspace(0, 2, 21)
    expected = np.where(t < 1, 1 - t, ((2 - t) ** 3 - 1) / 3)
    assert simulate(model, t, history={"a": 1.0})["a"] == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize(
    ("equations", "kind"),
    [
        (lambda x, dx: [dx.a == -np.sin(x.delayed(1).a), x.b == x.a], "retarded"),
        (lambda x, dx: [dx.a == -x.b, x.b == x.a + np.sin(x.delayed(1).b) / 2], "neutral"),
        (lambda x, dx: [dx.a == x.b, x.a == np.sin(x.delayed(1).b)], "advanced"),
    ],
)
def test_kinds_of_delay(equations, kind):
    model = Model(equations, variables="a b")
    assert analyse(model).kind == kind
    if kind == "advanced":
        assert "advanced" in [note.code for note in analyse(model).notes]
        with pytest.raises(RealizeError, match="advanced"):
            simulate(model, [0, 5])


def test_a_history_must_end_in_consistent_values():
    def equations(x, dx):
        return [dx.a == -x.delayed(1).b, x.b == x.a**2 + 0.5 * x.delayed(1).a]

    model = Model(equations, variables="a b")
    assert analyse(model, history={"a": 2.0, "b": 5.0}).admissible
    assert analyse(model, history={"a": 2.0, "b": 4.0}).admissible is False


def test_the_hybrid_pendulum_is_not_advanced():
    found = analyse(hybrid_pendulum(0.05))
    assert (found.strangeness_index, found.kind) == (2, "neutral")


def test_the_hybrid_pendulum_tends_to_the_coupled_one():
    t = np.linspace(0, 4, 81)
    coupled = coupled_support(t)
    errors = [np.abs(hybrid_support(d, t) - coupled).max() for d in (0.02, 0.002, 0)]
    assert errors[1] == pytest.approx(errors[0] / 10, rel=0.2)
    assert errors[2] < 1e-7


@pytest.mark.parametrize("order", [1, 2])
def test_the_reactors_agree_with_a_reduction_by_hand(order):
    model, t = reactor_pair().with_values(order=order), np.linspace(0, 20, 41)
    p = model.values

    def tank(k, feed):
        """The fast reaction drops out of the sum of B and C."""

        def rates(time, z):
            slow = p["k0"] * np.exp(-p["activation"] / p[f"T{k}"]) * z[0] ** order
            return p[f"flow{k}"] * (feed(time) - z) + [-slow, slow]

        return solve_ivp(rates, (0, 20), [0, 0], dense_output=True, **EXACT).sol

    first = tank(1, lambda time: np.array([1.0, 0.0]))
    second = tank(2, lambda time: first(max(time - p["tau"], 0)))
    assert simulate(model, t, 1.0).y[:, 0] == pytest.approx(0.8 * second(t)[1], abs=1e-7)


def test_linearizing_the_pendulum_gives_the_small_swing():
    s = np.array([0.3j, 1 + 2j])
    expected = 1 / (0.3 * 6.25 * s**2 + 0.3 * G)
    assert linearize(cartesian_pendulum())(s).ravel() == pytest.approx(expected, 1e-9)
    assert equilibrium(cartesian_pendulum(), 0.3 * G)["x1"] == pytest.approx(6.25 / np.sqrt(2))


@pytest.mark.parametrize(("delay", "stable"), [(1.5, True), (1.6, False)])
def test_hutchinsons_equation_loses_stability_at_half_pi(delay, stable):
    model = Model(
        lambda x, dx: dx.n == x.n * (1 - x.delayed(delay).n), variables="n", guess={"n": 1.2}
    )
    assert realize.stability(linearize(model)).stable is stable


@pytest.mark.parametrize(("denominator", "verdict"), [([1, 1], False), ([1, 2, 1], True)])
def test_gerdin_example_4_4_differentiates_its_disturbance(denominator, verdict):
    model = Model(
        lambda x, dx, w: [dx.a == x.b, dx.c == x.b, x.a**2 + x.c**2 == 1 + w.w],
        variables="a b c",
        disturbances={"w": Disturbance(denominator=denominator)},
        guess={"a": 0.6, "c": 0.8},
    )
    assert check(model).well_posed is verdict


def test_gerdin_example_4_5_squares_white_noise():
    model = Model(
        lambda x, dx, w: [dx.a == x.b**2, x.b == w.v],
        variables="a b",
        outputs="a",
        disturbances="v",
    )
    assert not check(model).well_posed
    with pytest.raises(AnalysisError, match="'v'"):
        simulate(model, [0, 1])


def test_gerdin_example_4_6_has_noise_in_the_differential_equation():
    def equations(x, dx, w):
        return [dx.a == -x.b + w.v, x.b + x.b**3 == x.a]

    assert check(Model(equations, variables="a b", disturbances="v")).well_posed


def test_white_noise_gives_the_boltzmann_distribution():
    model = Model(lambda x, dx, w: dx.a == w.v - x.a**3, variables="a", disturbances="v")
    a = simulate(model, np.arange(4000.0), rtol=1e-4, noise_step=0.05)["a"]
    # For the density exp(-a⁴/2), integration by parts gives this moment.
    assert np.mean(a**4) == pytest.approx(0.5, rel=0.1)


@pytest.mark.parametrize(
    ("equations", "remedy"),
    [
        (lambda x, dx: dx.a == (1 if x.a > 0 else -1), "np.where"),
        (lambda x, dx: dx.a == math.sin(x.a), "np.sin"),
    ],
)
def test_python_that_cannot_be_traced_names_the_remedy(equations, remedy):
    with pytest.raises(InputError, match=remedy):
        simulate(Model(equations, variables="a"), [0, 1])


def test_without_casadi_linear_models_work_and_the_others_say_how_to_install():
    script = """
import sys
sys.modules["casadi"] = None
from realize.greybox import Model, reduce, simulate
reduce(Model(lambda x, dx: dx.a == -x.a, variables="a"))
simulate(Model(lambda x, dx: dx.a == -x.a**3, variables="a"), [0, 1])
"""
    errors = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr
    assert "line 6" in errors
    assert "realize[nonlinear]" in errors.splitlines()[-1]
