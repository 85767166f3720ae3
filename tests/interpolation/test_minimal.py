"""`minimal=True` recovers a system of the structure at its own size."""

import numpy as np
import pytest

from realize import structures
from realize.errors import InputError, RealizeWarning
from realize.interpolation import Samples, interpolate
from tests.interpolation.systems import STRUCTURES, miss, noise, random_model

S, ELSEWHERE = 1j * np.linspace(0.05, 20, 80), 0.3 + 1j * np.linspace(0, 25, 50)


def check(system, size, s=S):
    model = interpolate(Samples(s, system(s)), system.structure, minimal=True)
    assert model.size == size
    assert np.isrealobj(model.A)
    assert miss(model(ELSEWHERE), system(ELSEWHERE)) < 1e-6


@pytest.mark.parametrize("structure", STRUCTURES, ids=lambda structure: structure.name)
def test_every_structure(structure):
    check(random_model(structure, 3), 3)


@pytest.mark.parametrize(("size", "shape"), [(1, (2, 3)), (4, (1, 2)), (4, (2, 2)), (6, (1, 1))])
def test_sizes_and_channels(size, shape):
    check(random_model(structures.state_delay(1.0), size, shape), size)


@pytest.mark.parametrize(("real", "size"), [(True, 3), (False, 2)])
def test_the_duct_of_example_7_28_is_smaller_than_the_4_of_the_thesis(real, size):
    def duct(s):
        return np.sinh(s / 2) / np.cosh(s)

    s = 1j * np.geomspace(0.1, 10, 16)
    model = interpolate(
        Samples(s, duct(s)), structures.difference(0.5, 1.5), real=real, minimal=True
    )
    assert model.size == size
    assert miss(model(ELSEWHERE), duct(ELSEWHERE)) < 1e-8


def test_units_feedthrough_derivatives_and_0_hz():
    system, s = random_model(structures.state_delay(1.0), 2), np.append(0, S)
    data = Samples(1e9 * s, 1e-6 * (system(s) + 2), derivatives=1e-15 * system.derivative(s))
    model = interpolate(data, structures.state_delay(1e-9), feedthrough=2e-6, minimal=True)
    assert model.size == 2
    assert miss(model(1e9 * ELSEWHERE), 1e-6 * (system(ELSEWHERE) + 2)) < 1e-8


def test_noisy_data_gets_the_usual_interpolant_and_a_warning():
    system, s = random_model(structures.state_delay(1.0), 2), S[::4]
    data = Samples(s, system(s) + 1e-4 * noise(len(s), 1, 1))
    with pytest.warns(RealizeWarning, match="No exact realization was found"):
        model = interpolate(data, system.structure, minimal=True)
    assert np.array_equal(model.A, interpolate(data, system.structure).A)


@pytest.mark.parametrize("option", [{"order": 2}, {"tol": 0.1}])
def test_options_that_choose_samples_are_refused(option):
    with pytest.raises(InputError, match="Leave out order and tol"):
        interpolate(Samples(S, 1 / (S + 1)), minimal=True, **option)
