"""What a program may rely on, as lines of text that later releases may add to but never lose.

`record.py` writes them for a release, and `test_released.py` holds the code to them.
"""

import contextlib
import dataclasses
import importlib
import inspect
import io
import json
import re
import sys
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import typer

import realize
from realize import DDAE, analysis, greybox
from realize.cli import main
from realize.cli._app import app

SUBPACKAGES = """analysis batch connection errors export fitting formats greybox interpolation
    measurements models models.structures records report simulation spectra"""
OPERATORS = {f"__{name}__" for name in ("call", "float", "getitem", "iter", "len")}


def public_objects():
    """By their import paths."""
    for module in ["realize", *(f"realize.{name}" for name in SUBPACKAGES.split())]:
        home = importlib.import_module(module)
        for name in home.__all__:
            yield f"{module}.{name}", getattr(home, name)


def names():
    """Each public name, member, base class and parameter."""
    objects = dict(public_objects())
    shifted = analysis.compress_and_shift(DDAE(E=0.0, A=[0.0, 1.0], delays=[0, 2.0], B=1.0))
    # These are returned, though they are not exported.
    returned = {
        "weierstrass_form()": analysis.weierstrass_form(DDAE(A=-1.0)),
        "compress_and_shift().constraints[0]": shifted.constraints[0],
    }
    for path, value in returned.items():
        yield from (f"{path}.{name}" for name in _members(type(value)))
    seen = {}
    for path, value in objects.items():
        if (first := seen.setdefault(id(value), path)) != path:
            yield f"{path} is {first}"
        elif inspect.isclass(value):
            yield from _class_facts(path, value, objects)
        else:
            yield from _parameters(path, value) if callable(value) else [path]


def _members(cls):
    fields = (
        [field.name for field in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    )
    annotated = [name for base in cls.__mro__ for name in vars(base).get("__annotations__", ())]
    own = [name for base in cls.__mro__ if "realize" in base.__module__ for name in vars(base)]
    every = {*fields, *annotated, *own}
    return sorted(name for name in every if not name.startswith("_") or name in OPERATORS)


def _class_facts(path, cls, objects):
    for base in cls.__mro__[1:-1]:
        if base.__module__ == "builtins" or any(base is each for each in objects.values()):
            yield f"{path} is a {base.__name__}"
    if inspect.isfunction(cls.__init__):
        yield from _parameters(path, cls)
    for name in _members(cls):
        member = inspect.getattr_static(cls, name, None)
        if inspect.isfunction(member) or isinstance(member, classmethod | staticmethod):
            yield from _parameters(f"{path}.{name}", getattr(cls, name))
        else:
            yield f"{path}.{name}"


def _parameters(path, function):
    """Where each may be given and its default; and, in one line, all that must be given."""
    required = []
    for place, each in enumerate(inspect.signature(function).parameters.values()):
        if each.name.startswith("_") or each.name == "self":
            continue
        if each.kind in (each.VAR_POSITIONAL, each.VAR_KEYWORD):
            yield f"{path}({'*' if each.kind == each.VAR_POSITIONAL else '**'})"
            continue
        if each.default is each.empty:
            required.append(each.name)
        else:
            yield f"{path}({each.name}={re.sub(' at 0x[0-9a-f]+', '', repr(each.default))})"
        if each.kind != each.KEYWORD_ONLY:
            yield f"{path}({place}: {each.name})"
    yield f"{path} requires ({', '.join(required)})"


def flags():
    """Each command, and each spelling of each of its flags and arguments."""
    group = typer.main.get_command(app)
    for name, command in {"": group, **group.commands}.items():
        for flag in command.params:
            takes = "nothing" if getattr(flag, "is_flag", False) else "a value"
            many = ", repeatable" if flag.multiple or flag.nargs < 0 else ""
            for spelling in [*flag.opts, *flag.secondary_opts]:
                yield f"realize {name} {spelling} takes {takes}{many}, by default {flag.default!r}"
        required = [flag.opts[0] for flag in command.params if flag.required]
        yield f"realize {name} requires ({', '.join(required)})"


def run(*words):
    """The exit status and the standard output of the command."""
    output = io.StringIO()
    with (
        mock.patch.object(sys, "argv", ["realize", *words]),
        contextlib.redirect_stdout(output),
        contextlib.redirect_stderr(io.StringIO()),
    ):
        try:
            main()
        except SystemExit as end:
            return end.code or 0, output.getvalue()
    return 0, output.getvalue()


COMMANDS = """
    --version
    --no-such-flag
    demo --json
    fit lag.s1p --structure dead_time --json -o lag.json
    fit lag.s1p --structure dead_time --tol 1e-6 --json
    fit lag.s1p --structure fractional --order 1 --json
    fit log.csv --json -o plant.json
    fit missing.s1p
    fit lag.s1p --tol 5
    fit lag.s1p missing.s1p --structure dead_time --jobs 1 --json -o lot --csv lot.csv
    fit lag.s1p --structure dead_time --jobs 1 --tol 1e-6
    fit lag.s1p --structure dead_time --jobs 1
    check stable.json --json
    check unstable.json --json
    check marginal.json --json
    check irregular.json --json
    check lag.s1p
    compare plant.json log.csv --json
    compare plant.json lag.s1p
    simulate stable.json --json --samples 5 -o step.csv
    simulate plant.json --input log.csv --json
    simulate stable.json --step --impulse
    multisine -o signal.csv --band 1:10 --dt 10ms --force
    multisine -o log.csv --band 1:10 --dt 10ms
    export lag.json -o lag.cir
    export lag.json -o lag.mat
    export lag.json -o lag.s1p --band 0:1
    export lag.json -o lag.s1p --band 0:1 --overwrite
"""


def outputs():
    """Exit statuses, JSON keys and CSV headings. It writes synthetic files where it runs."""
    rng, s = np.random.default_rng(0), 1j * np.linspace(0, 20, 80)
    H = 0.9 * np.exp(-0.7 * s) / (s + 1) + rng.normal(0, 1e-3, (80, 2)) @ [1, 1j]
    np.savetxt("lag.s1p", np.c_[s.imag / (2 * np.pi), H.real, H.imag], header="Hz S RI R 50")
    t = np.arange(100.0)
    y = -3 * np.expm1(-np.maximum(t - 14.4, 0) / 12) + rng.normal(0, 0.01, 100)
    np.savetxt("log.csv", np.c_[t, t >= 10, y], "%g", ",", header="time (s),u,y", comments="")
    for name, A in {"stable": [0, -1], "unstable": [0, -2], "marginal": [-1, 1]}.items():
        realize.save(DDAE(A=A, delays=[0, 1.0], B=1.0, C=1.0), f"{name}.json")
    realize.save(DDAE(E=0.0, A=0.0, B=1.0), "irregular.json")

    for line in map(str.strip, COMMANDS.strip().splitlines()):
        status, text = run(*line.split())
        yield f"realize {line} exits with {status}"
        if "--json" in line:
            yield from _keys(f"realize {line} prints ", json.loads(text))
    for table in ("lot.csv", "step.csv", "signal.csv"):
        headings = Path(table).read_text("utf-8-sig").splitlines()[0].split(",")
        yield from (f"{table} column {place} is {name}" for place, name in enumerate(headings))
    yield from _keys("greybox.estimate().as_json()", _estimate(t, y).as_json())


def _estimate(t, y):
    model = greybox.Model(
        lambda x, dx, u, p: [p.lag * dx.x + x.x - p.gain * u.u],
        variables=["x"],
        inputs=["u"],
        outputs=["x"],
        parameters={"gain": greybox.Free(2.0), "lag": greybox.Free(10.0)},
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return greybox.estimate(model, realize.TimeRecord(t=t, u=t >= 10, y=y))


def _keys(path, value):
    """Each place in a JSON value, with the type of what it holds."""
    if isinstance(value, dict):
        for key, item in value.items():
            yield from _keys(f"{path}.{key}", item)
    elif isinstance(value, list) and value:
        for item in value:
            yield from _keys(f"{path}[]", item)
    # A null or an empty list says nothing of the type, and notes may come and go.
    elif value not in (None, []) and not path.endswith("notes[]"):
        yield f"{path}: {'number' if type(value) in (int, float) else type(value).__name__}"
    if not path.endswith((" ", "notes[]")):
        yield path
