"""Synthetic models of every kind that a file can hold."""

import warnings

import numpy as np

import realize
from realize import DDAE, Ports, StructuredModel, structures

POINTS = np.array([0.3j, 0.5 + 2j, 7j])


def diffusion():
    return structures.custom([lambda s, a: s + a * s**0.5, lambda s, a: -1], parameters={"a": None})


def every_kind():
    """By name. Only `record.py` calls this: the tests open what it saved."""
    rng = np.random.default_rng(0)

    def numbers(*shape):
        return rng.normal(size=shape).round(3)

    ports = Ports(
        kind="S",
        reference_impedance=[50, 75 - 2j],
        input_names=["µ", "b"],
        output_names=["c", "=d"],
        input_units=["V", "A"],
        output_units=["m", "°C"],
    )
    A, B, C, D = numbers(3, 3, 3), numbers(3, 3, 2), numbers(3, 2, 3), numbers(3, 2, 2)
    yield "dense", DDAE(E=np.diag([1, 2, 0]), A=A, B=B, C=C, D=D, delays=[0, 1, 0.3], ports=ports)
    yield "no_states", DDAE(D=[0.5, -0.25], delays=[0, 2.0], ports=Ports(kind="Z"))
    yield "no_inputs", DDAE(A=[0.0, -1.0], delays=[0, 1.0])
    yield "repeated_delay", DDAE(A=[-1.0, 0.2, 0.3], B=1.0, C=1.0, delays=[0, 1.0, 1.0])
    yield "sparse", DDAE(A=np.diag(-np.arange(1.0, 41)), B=np.eye(40, 1), C=np.eye(1, 40))
    yield "connected", realize.feedback(DDAE(D=[None, 0.5], delays=[0, 1.0]))
    for structure in [
        structures.rational(),
        structures.dead_time(0.7),
        structures.state_delay(1.0, (2.0, 3.0)).with_values([1.0, 2.5]),
        structures.neutral(structures.Parameter("lag", 1.0, (0.5, 2))),
        structures.difference(0.4, 0.9),
        structures.second_order(),
        structures.integral(),
        structures.fractional(0.6),
        structures.viscoelastic(0.2),
        diffusion().with_values([0.3]),
    ]:
        A = numbers(structure(POINTS).shape[1], 2, 2)
        matrices = {"A": A, "B": numbers(2, 2), "C": numbers(2, 2), "D": numbers(2, 2)}
        yield structure.name, StructuredModel(structure, **matrices, ports=ports)
    yield "complex", StructuredModel(structures.rational(), A=[1.0, -1 + 2j], B=1j, C=3.0)

    s, t = 1j * np.linspace(0, 10, 120), np.arange(100.0)
    echo = np.exp(-0.5 * s) / (s + 1) + 0.3 * np.exp(-2 * s) / (s + 2)
    loop = np.exp(-0.3 * s) / (s + 1 + 0.8 * np.exp(-s))
    for name, H in {"paths": echo, "dead_time_loop": loop}.items():
        yield f"fitted_{name}", realize.fit(realize.FrequencyResponse(H, omega=s.imag), name).model
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        y = -3 * np.expm1(-np.maximum(t - 14.4, 0) / 12)
        yield "fitted_record", realize.fit(realize.TimeRecord(t=t, u=t >= 10, y=y)).model


def described(model):
    """All that a user can read from a model, as plain values."""
    H = model(POINTS)
    described = {
        "class": type(model).__name__,
        "shape": [model.outputs, model.inputs, model.size],
        "ports": {name: repr(value) for name, value in vars(model.ports).items()},
        "response": np.stack([H.real, H.imag]).ravel().tolist(),
    }
    if isinstance(model, DDAE):
        return {**described, "delays": model.delays.tolist(), "order": model.order}
    parameters = [[each.name, each.value, repr(each.bounds)] for each in model.structure.parameters]
    return {**described, "structure": model.structure.name, "parameters": parameters}
