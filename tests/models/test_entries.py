"""`model.response` and `model[output, input]`, against the whole transfer function."""

import numpy as np
import pytest

import realize
from realize import DDAE, Ports, StructuredModel, structures
from realize.errors import InputError

S = 1j * np.linspace(0.1, 5, 7)
KEYS = [0, -1, slice(None), slice(1, None), [2, 0], [1, 1], np.array([True, False, True])]


def random_models(seed):
    rng = np.random.default_rng(seed)

    def sparse(*shape):
        return rng.normal(size=shape) * (rng.random(shape) < 0.15)

    A = sparse(3, 5, 5) - np.eye(5) * np.array([3, 0, 0])[:, None, None]
    E = np.diag(1.0 * (rng.random(5) < 0.7))
    B, C, D = sparse(3, 5, 3), sparse(3, 3, 5), sparse(3, 3, 3)
    yield DDAE(E=E, A=A, B=B, C=C, D=D, delays=[0, 0.4, 1.1])
    yield DDAE(D=D, delays=[0.2, 0.4, 1.1])
    yield StructuredModel(structures.fractional(0.5), A=A[:2], B=B[0], C=C[0], D=D[0])


@pytest.mark.parametrize("seed", range(3))
def test_an_entry_has_the_response_of_that_entry(seed):
    for model in random_models(seed):
        for outputs in KEYS:
            for inputs in KEYS:
                rows, columns = (np.atleast_1d(np.arange(3)[key]) for key in (outputs, inputs))
                expected = model(S)[:, rows][:, :, columns]
                np.testing.assert_allclose(model[outputs, inputs](S), expected, atol=1e-12)


def test_an_entry_keeps_only_its_own_states_and_delays():
    B = [None, [[1.0, 0], [0, 0]], [[0, 0], [0, 1.0]]]
    model = DDAE(A=np.diag([-1.0, -2.0]), B=B, delays=[0, 1.0, 3.0])
    assert (model[1, 1].order, model[1, 1].delays.tolist()) == (1, [0, 3.0])
    assert model[0, 1].order == 0
    t = np.linspace(0, 5, 11)
    step = realize.simulate(model[1, 1], t, 1.0).y[:, 0]
    np.testing.assert_allclose(step, -np.expm1(-2 * np.maximum(t - 3, 0)) / 2, atol=1e-7)


def test_only_the_same_ports_on_both_sides_are_still_a_network():
    ports = Ports(kind="S", reference_impedance=[50, 75], input_names=["a", "b"])
    model = DDAE(D=[[0.1, 0.9], [0.9, 0.2]], ports=ports)
    assert model[1, 1].ports == Ports(kind="S", reference_impedance=[75], input_names=["b"])
    assert model[1, 0].ports == Ports(input_names=["a"])
    assert DDAE(D=np.eye(2), ports=Ports(kind="H"))[1, 1].ports.kind is None


@pytest.mark.parametrize("key", [0, (0, 0, 0), (2, 0), (0, "u1"), (0.5, 0), (slice(2, 3), 0)])
def test_a_bad_index_is_refused(key):
    with pytest.raises(InputError, match="from 0"):
        DDAE(D=np.eye(2))[key]


def test_a_model_is_not_a_sequence():
    assert not np.iterable(DDAE(D=np.eye(2)))


def test_the_response_is_on_the_imaginary_axis_in_the_order_given():
    model, hz = DDAE(A=-1.0, B=[None, 1.0], delays=[0, 2.0]), np.array([3.0, 0.0, -0.2])
    s = 2j * np.pi * hz
    np.testing.assert_allclose(model.response(hz=hz)[:, 0, 0], np.exp(-2 * s) / (s + 1))
    np.testing.assert_array_equal(model.response(omega=s.imag), model.response(hz=hz))
    with pytest.raises(InputError, match="once"):
        model.response(hz=1, omega=1)
