"""Which columns of a table over time are inputs, and which are outputs."""

import re
from collections.abc import Sequence

import numpy as np

from realize._core.notes import Note
from realize._core.text import plural
from realize.formats._options import ReadOptions, option
from realize.formats._source import ContentError
from realize.formats._tables._table import DataColumn, DataTable

# A word of an earlier group decides before any of a later one: "inlet temperature" is an input.
_VOCABULARY = (
    {"set point": "setpoint sp sv target reference ref desired soll sollwert"},
    {"input": "op co mv manipulated"},
    {
        "input": "u in input inputs inlet vin command cmd excitation stimulus eingang",
        "output": "y out output outputs outlet vout yout pv response measured ausgang istwert",
    },
    {
        "input": "heater valve pump pwm duty drive throttle actuator force torque control",
        "output": "temperature température temperatur temperatura temp level position speed "
        "velocity acceleration displacement angle pressure concentration sensor",
    },
)

# The inputs, the outputs, and in words what told them apart.
_Guess = tuple[list[DataColumn], list[DataColumn], str] | None


def named_role(column: DataColumn) -> str | None:
    """What the heading says: "input", "output", "set point", or None."""
    text = re.sub(r"\bset point\b", "setpoint", " ".join(column.words))
    # A controller's output drives the plant, and "in" before a word is a preposition.
    text = re.sub(r"\b(controller|control|pid) (output|out)\b", "op", text)
    words = re.sub(r"(?<=\w) in (?=[^\W\d])", " ", text).split()
    for group in _VOCABULARY:
        # The last word is the noun: a heater temperature is a temperature.
        for word in reversed(words):
            for role, known in group.items():
                if word in known.split():
                    return role
    return None


def is_stepped(column: DataColumn) -> bool:
    """Whether it holds its value and then jumps, as test inputs do and responses do not.

    The median move is at least 15% of the range, and it often rests or has only two values.
    """
    steps = np.abs(np.diff(column.finite))
    moves = steps[steps > 0]
    if not moves.size or np.median(moves) < 0.15 * np.ptp(column.finite):
        return False
    return moves.size < 0.6 * steps.size or len(np.unique(column.finite)) == 2


def find_roles(
    table: DataTable, clocks: list[DataColumn], options: ReadOptions
) -> tuple[list[DataColumn], list[DataColumn]]:
    """The inputs and the outputs among the columns that are not `clocks`."""
    inputs = table.pick(options.inputs, "inputs")
    outputs = table.pick(options.outputs, "outputs")
    remedy = f"Name them with {option('inputs')} and {option('outputs')}"
    if both := [column for column in inputs if column in outputs]:
        raise table.column_error(f"{both[0]} is both an input and an output", remedy)
    if inputs and outputs:
        return inputs, outputs
    free = [column for column in table.columns if column not in clocks + inputs + outputs]
    for role, given in (("input", inputs), ("output", outputs)):
        named = [column for column in free if named_role(column) == role and not given]
        # Another column must not stand in for one that is named for the role but has no numbers.
        if named and not any(column.finite.size for column in named):
            table.numbers(named[0])
            raise table.column_error(f"{named[0]} is empty", remedy)
    signals = [column for column in free if column.finite.size]
    if len(signals) + bool(inputs or outputs) < 2:
        raise table.column_error(
            "a time record needs an input and an output, but there are not two signals",
            "Add the input as a column, even if it is one step. " + remedy,
        )
    guess = _roles_by_name(signals, inputs, outputs) or _roles_by_shape(signals, inputs, outputs)
    if guess is None:
        raise table.column_error("the inputs cannot be told from the outputs", remedy)
    inputs, outputs, evidence = guess
    change = f"To change them, give {option('inputs')} and {option('outputs')}"
    text = f"Inputs and outputs were told by {evidence}. {change}."
    table.notes.append(Note("roles_assumed", text))
    return inputs, outputs


def find_inputs(
    table: DataTable,
    clocks: list[DataColumn],
    options: ReadOptions,
    names: Sequence[str],
    count: int,
) -> list[DataColumn]:
    """The `count` inputs of a table that needs no output.

    They are those of the option `inputs`; or those with these `names`; or all signals, if there
    are no more than `count`; or else those that `find_roles` gives.
    """
    # Remarks are no signal, but no other column may stand in for an input that holds only text.
    signals = [
        c
        for c in table.columns
        if c not in clocks and (c.finite.size or c.name in names or named_role(c) == "input")
    ]
    by_name = {column.name: column for column in signals[::-1]}
    if options.inputs:
        columns = table.pick(options.inputs, "inputs")
    elif names and by_name.keys() >= set(names):
        columns = [by_name[name] for name in names]
    elif len(signals) < 2 or (len(signals) <= count and "output" not in map(named_role, signals)):
        columns = signals
    else:
        try:
            columns = find_roles(table, clocks, options)[0]
        except ContentError:
            raise table.column_error("the inputs are unclear", "Name them with --inputs") from None
    if len(columns) != count:
        raise table.column_error(
            f"the file gives {plural(len(columns), 'input')}, but {count} must drive the model",
            "Name the columns with --inputs, and the model's inputs with --channel",
        )
    return columns


def _varying(columns: list[DataColumn]) -> list[DataColumn]:
    return [column for column in columns if np.ptp(column.finite) > 0]


def _roles_by_name(
    signals: list[DataColumn], inputs: list[DataColumn], outputs: list[DataColumn]
) -> _Guess:
    """The missing roles by the headings. A set point is the input only if nothing else is."""
    named = {
        role: [column for column in signals if named_role(column) == role]
        for role in ("input", "output", "set point", None)
    }
    if not inputs:
        inputs = _varying(named["input"]) or named["input"] or _varying(named["set point"])
    outputs = outputs or _varying(named["output"]) or named["output"]
    unknown = _varying(named[None])
    if len(unknown) == 1 and bool(inputs) != bool(outputs):
        inputs, outputs = inputs or unknown, outputs or unknown
    return (inputs, outputs, "their names") if inputs and outputs else None


def _roles_by_shape(
    signals: list[DataColumn], inputs: list[DataColumn], outputs: list[DataColumn]
) -> _Guess:
    """The missing roles by elimination, by which signals are stepped, or by their order."""
    signals = signals if len(signals) <= 2 else _varying(signals)
    if inputs or outputs:
        rest = _varying(signals)
        return (inputs or rest, outputs or rest, "what was left") if len(rest) == 1 else None
    stepped = [column for column in signals if is_stepped(column) or not _varying([column])]
    others = [column for column in signals if column not in stepped]
    if stepped and others and (len(signals) == 2 or signals == stepped + others):
        return stepped, others, "their shape, with the stepped columns as inputs"
    if len(signals) == 2:
        return signals[:1], signals[1:], "their order, with the input first"
    return None
