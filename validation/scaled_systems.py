"""Synthetic systems and circuits whose verdicts are known exactly, in arbitrary units.

Each family takes a random generator and `decades`, the range of its gains, and returns a model
with its true verdict. `rescaled` then changes the units of variables, equations and time.
"""

from fractions import Fraction
from itertools import permutations

import numpy as np
from scipy.linalg import block_diag

import realize
from realize import DDAE, Ports


def factor(rng, decades, size=None):
    return 10.0 ** rng.uniform(-decades, decades, size)


def signed(rng, decades, size=None):
    return rng.choice([-1.0, 1.0], size) * factor(rng, decades, size)


def rescaled(model, rng, decades):
    """The same system with a unit of its own for each variable, each equation and time."""
    rows, columns = factor(rng, decades, (model.size, 1)), factor(rng, decades, model.size)
    unit = factor(rng, decades)
    return DDAE(
        E=unit * rows * model.E * columns,
        A=rows * np.asarray(model.A) * columns,
        B=rows * np.asarray(model.B),
        C=np.asarray(model.C) * columns,
        D=model.D,
        delays=unit * model.delays,
        ports=model.ports,
    )


def hayes(a, b, delay):
    """Whether x' = a x + b x(t − delay) is stable."""
    return a + b < 0 and (b >= a or delay * np.sqrt(b * b - a * a) < np.arccos(-a / b))


def echo(rng, decades):
    """0 = −x + g x(t − 1)."""
    gain = signed(rng, decades)
    return DDAE(E=0.0, A=[-1.0, gain], delays=[0, 1]), abs(gain) < 1


def lag(rng, decades):
    """x' = a x + b x(t − 1)."""
    a, b = -factor(rng, decades) * rng.choice([1, 1, 1, -1]), signed(rng, decades)
    return DDAE(A=[a, b], delays=[0, 1]), hayes(a, b, 1)


def neutral(rng, decades):
    """(x − d x(t − 1))' = −a x, which is stable for a > 0 if and only if |d| < 1."""
    a, d = factor(rng, decades / 3), signed(rng, decades)
    A = [[[0, -a], [1, -1]], [[0, 0], [0, d]]]
    return DDAE(E=np.diag([1, 0]), A=A, delays=[0, 1]), abs(d) < 1


def split_gain(rng, decades):
    """A loop around a dead time and an algebraic or a differential block, with three gains."""
    first, second, total = factor(rng, decades), factor(rng, decades), factor(rng, 1)
    mass = rng.choice([0.0, 1.0])
    plant = DDAE(E=mass, A=-1.0, B=[None, first], C=second, delays=[0, 1])
    truth = hayes(-1, -total, 1) if mass else total < 1
    return realize.feedback(plant, total / first / second), truth


def fast_root(rng, decades):
    """x' = −2x + y + x(t − 1) / 2 and 0 = x + ε y: a root near −1/ε."""
    epsilon = signed(rng, decades)
    A = [[[-2, 1], [1, epsilon]], [[0.5, 0], [0, 0]]]
    return DDAE(E=np.diag([1, 0]), A=A, delays=[0, 1]), hayes(-2 - 1 / epsilon, 0.5, 1)


def higher_index(rng, decades):
    """`lag`, whose state also drives a chain of differentiators."""
    model, truth = lag(rng, decades / 3)
    A = np.zeros((2, 3, 3))
    A[:, 0, 0], A[0, 1:, 1:] = np.ravel(model.A), np.eye(2)
    A[0, 2, 0] = signed(rng, decades)
    return DDAE(E=block_diag(1, np.eye(2, k=1)), A=A, delays=[0, 1]), truth


def shifted(rng, decades):
    """`lag` in a loop through an equation that holds only past values."""
    a, b, gain = -factor(rng, decades / 3), signed(rng, decades / 3), signed(rng, decades)
    A = [[[a, 0], [0, 0]], [[0, b / gain], [gain, -1]]]
    return DDAE(E=np.diag([1, 0]), A=A, delays=[0, 1]), hayes(a, b, 1)


def cascade(rng, decades):
    """Three scalar systems, each of which drives the next with any gain."""
    parts = [rng.choice([echo, lag, neutral, fast_root])(rng, 1.5) for _ in range(3)]
    E = block_diag(*(model.E for model, _ in parts))
    A = np.array([block_diag(*(model.A[k] for model, _ in parts)) for k in range(2)])
    ends = np.cumsum([model.size for model, _ in parts])
    for end in ends[:-1]:
        A[rng.integers(2), end, end - 1] = signed(rng, decades)
    return DDAE(E=E, A=A, delays=[0, 1]), all(truth for _, truth in parts)


def mixed(rng, decades):
    """Another family in a random basis, where every rank is decided by cancellation."""
    model, truth = rng.choice([neutral, fast_root, higher_index, shifted, cascade])(
        rng, decades / 3
    )
    n = model.size
    S, T = (np.linalg.qr(rng.normal(size=(n, n)))[0] * rng.uniform(0.5, 2, n) for _ in range(2))
    return DDAE(E=S @ model.E @ T, A=S @ np.asarray(model.A) @ T, delays=model.delays), truth


def positive(rng, decades):
    """Couplings that are all positive: stable for any delays if −Σ A[k] is an M-matrix."""
    n = rng.integers(2, 5)
    A = factor(rng, decades / 2, (3, n, n)) * (rng.random((3, n, n)) < 0.25)
    # Without a delay, only differential equations are coupled, so no algebraic loop is unstable.
    E = np.diag(factor(rng, decades / 2, n) * (rng.random(n) < 0.6))
    A[0] *= E.any(axis=1)[:, None]
    np.fill_diagonal(A[0], -factor(rng, decades / 2, n) * 10 ** (decades / 6))
    total = [[-sum(map(Fraction, A[:, i, j])) for j in range(n)] for i in range(n)]
    minors = [_determinant([[[x] for x in row[:k]] for row in total[:k]]) for k in range(1, n + 1)]
    return DDAE(E=E, A=A, delays=[0, 1, 2**0.5]), all(minor[0] > 0 for minor in minors)


def descriptor(rng, decades):
    """A sparse pencil without delays, judged by Routh's table in exact arithmetic."""
    n = rng.integers(2, 5)
    E = np.diag(factor(rng, decades, n) * (rng.random(n) < 0.7))
    A = signed(rng, decades / 2, (n, n)) * (rng.random((n, n)) < 0.5)
    np.fill_diagonal(A, -factor(rng, decades / 2, n) * (rng.random(n) < 0.9))
    pencil = [[[-Fraction(A[i, j]), Fraction(E[i, j])] for j in range(n)] for i in range(n)]
    polynomial = _determinant(pencil)
    while polynomial and not polynomial[-1]:
        polynomial.pop()
    truth = _routh(polynomial[::-1]) if polynomial else None
    return descriptor(rng, decades) if truth is None else (DDAE(E=E, A=A), truth)


def _determinant(matrix):
    """Of a matrix of polynomials, each a list of rising coefficients, by Leibniz's formula."""
    total = 0
    for order in permutations(range(len(matrix))):
        inversions = sum(a > b for k, a in enumerate(order) for b in order[k + 1 :])
        term = np.array([Fraction((-1) ** inversions)], dtype=object)
        for row, column in enumerate(order):
            term = np.convolve(term, np.array(matrix[row][column], dtype=object))
        total = total + term
    return list(total)


def _routh(falling):
    """Whether every root is in the left half-plane; None if the table has a zero pivot."""
    upper, lower = falling[::2], falling[1::2]
    while lower:
        if not lower[0]:
            return None
        if lower[0] * upper[0] < 0:
            return False
        padded = [*lower[1:], 0]
        below = [a - upper[0] / lower[0] * b for a, b in zip(upper[1:], padded, strict=False)]
        upper, lower = lower, below
    return True


STABILITY_FAMILIES = [
    *(echo, lag, neutral, split_gain, fast_root, higher_index, shifted, cascade, mixed),
    *(positive, descriptor),
]


def circuit(elements, ports, kind):
    """Modified nodal analysis. Node 0 is the ground, and each of `ports` is a node.

    An element is (letter, node, node, value) for "R", "L" or "C", or ("T", node, node, impedance,
    delay) for a lossless line. `kind` is "Z", "Y", or a reference impedance for scattering.
    """
    nodes = max(max(element[1:3]) for element in elements) + 1
    delays = [0.0, *(element[4] for element in elements if element[0] == "T")]
    extra = sum({"L": 1, "T": 2}.get(element[0], 0) for element in elements)
    size = nodes + extra + len(ports) * (kind == "Y")
    E, A, unit = np.zeros((size, size)), np.zeros((len(delays), size, size)), np.eye(size)
    row, term = nodes, 1
    for letter, a, b, value, *_ in elements:
        across = unit[a] - unit[b]
        if letter == "R":
            A[0] -= np.outer(across, across) / value
        elif letter == "C":
            E += np.outer(across, across) * value
        elif letter == "L":
            E[row, row] = value
            A[0] += np.outer(unit[row], across) - np.outer(across, unit[row])
            row += 1
        else:
            # Bergeron: v − Z i at one end is v + Z i at the other, one delay earlier.
            for near, far, own, other in [(a, b, row, row + 1), (b, a, row + 1, row)]:
                A[0, near, own] -= 1
                A[0, own] += unit[near] - value * unit[own]
                A[term, own] -= unit[far] + value * unit[other]
            row, term = row + 2, term + 1
    at = unit[ports].T
    B, C, D = at, at.T, 0 * np.eye(len(ports))
    if kind == "Y":
        A[0] += at @ unit[row:] - unit[:, row:] @ at.T
        B, C = unit[:, row:], unit[row:]
    elif kind != "Z":
        A[0] -= at @ at.T / kind
        B, D = 2 * at / kind, -np.eye(len(ports))
    return DDAE(
        E=E[1:, 1:],
        A=A[:, 1:, 1:],
        B=B[1:],
        C=C[:, 1:],
        D=D,
        delays=delays,
        ports=Ports(kind=kind if isinstance(kind, str) else "S"),
    )


def _value(rng, letter, ohms, rate):
    return factor(rng, 0.5) * {"R": ohms, "L": ohms / rate, "C": 1 / (ohms * rate)}[letter]


def _slight(rng, element, in_series):
    """The element made negative, with 1e-2 to 1e-6 of its effect on the circuit."""
    letter, a, b, value = element
    share = 10 ** rng.uniform(-6, -2)
    return letter, a, b, -value * (share if in_series == (letter != "C") else 1 / share)


def ladder(rng, decades):
    """A Cauer ladder. By Cauer's theorem it is passive if and only if no element is negative."""
    ohms, rate = factor(rng, decades), factor(rng, decades)
    series, shunt = ["LC", "CL", "RC", "LR"][rng.integers(4)]
    elements = []
    for node in range(1, rng.integers(2, 5)):
        elements.append((series, node, node + 1, _value(rng, series, ohms, rate)))
        elements.append((shunt, node + 1, 0, _value(rng, shunt, ohms, rate)))
    truth = rng.random() < 0.4
    if not truth:
        place = rng.integers(len(elements))
        elements[place] = _slight(rng, elements[place], in_series=place % 2 == 0)
    return circuit(elements, [1], [ohms, "Z", "Y"][rng.integers(3)]), truth


def foster(rng, decades):
    """Sections in series, each at a level of its own, behind a resistor of either sign.

    Each section is a short circuit at high frequencies, where only the resistor is left.
    """
    resistor, sections = signed(rng, decades), []
    for _ in range(rng.integers(1, 4)):
        ohms, rate = factor(rng, decades), factor(rng, decades)
        letters = ["C", "RC", "LC", "RLC"][rng.integers(4)]
        elements = [(letter, 1, 0, _value(rng, letter, ohms, rate)) for letter in letters]
        section = circuit(elements, [1], "Z")
        sections.append(DDAE(E=section.E, A=section.A, B=section.B, C=section.C))
    model = realize.parallel(*sections, resistor)
    return DDAE(E=model.E, A=model.A, B=model.B, C=model.C, D=model.D, ports=Ports(kind="Z")), (
        resistor > 0
    )


def line(rng, decades):
    """A lossless line, open, shorted or loaded, and with at most one resistor."""
    ohms, rate = factor(rng, decades), factor(rng, decades)
    end = rng.choice(["open", "short", "R", "L", "C"])
    elements = [("T", 1, 0 if end == "short" else 2, ohms * factor(rng, 0.5), 1 / rate)]
    if end in "RLC":
        elements.append((end, 2, 0, _value(rng, end, ohms, rate)))
    truth = rng.random() < 0.4
    if not truth and end == "R":
        elements[1] = _slight(rng, elements[1], in_series=rng.random() < 0.5)
    elif not truth:
        elements.append(_slight(rng, ("R", 1, 0, ohms), in_series=False))
    return circuit(elements, [1], [ohms, "Z", "Y"][rng.integers(3)]), truth


def two_port(rng, decades):
    """A resistive T with a capacitor, behind transformers that set the ports decades apart."""
    truth = rng.random() < 0.4
    arms = factor(rng, 0.5, 3)
    if not truth:
        # The determinant of the resistance matrix is then slightly negative.
        arms[0] = -arms[1] * arms[2] / (arms[1] + arms[2]) * (1 + 10 ** rng.uniform(-6, -2))
    elements = [("R", 1, 3, arms[0]), ("R", 2, 3, arms[1]), ("R", 3, 4, arms[2])]
    model = circuit([*elements, ("C", 4, 0, factor(rng, decades))], [1, 2], "Z")
    turns = factor(rng, decades / 2, 2)
    B, C = model.B[0] * turns, turns[:, None] * model.C[0]
    return DDAE(E=model.E, A=model.A, B=B, C=C, ports=model.ports), truth


def mesh(rng, decades):
    """Any elements between four nodes, so that capacitors may float and inductors form loops.

    A negative resistor between the two ports makes a mesh of lossless elements active.
    """
    ohms, rate = (2.0 ** np.round(np.log2(factor(rng, decades))) for _ in range(2))
    truth, elements = rng.random() < 0.7, []
    units = {"R": ohms, "L": ohms / rate, "C": 1 / (ohms * rate)}
    for a, b in [(1, 2), (2, 3), (3, 4), (4, 0), (2, 0), (3, 0), (1, 4)]:
        letter = rng.choice(list("RLC" if truth else "LC"))
        # Small whole numbers cancel exactly, and that is the harder case.
        elements.append((letter, a, b, units[letter] * rng.integers(1, 5)))
    if not truth:
        elements.append(_slight(rng, ("R", 1, 3, ohms), in_series=False))
    return circuit(elements, [1, 3], [ohms, "Z", "Y"][rng.integers(3)]), truth


PASSIVITY_FAMILIES = [ladder, foster, line, two_port, mesh]


def example(family, seed, gain_decades, unit_decades):
    """One rescaled model of a family, and its true verdict."""
    rng = np.random.default_rng([seed, *family.__name__.encode()])
    model, truth = family(rng, gain_decades)
    return rescaled(model, rng, unit_decades), bool(truth)


def outcome(family, seed, gain_decades, unit_decades):
    """The true verdict on an `example`, and whether ours is "right", "undecided" or "wrong"."""
    model, truth = example(family, seed, gain_decades, unit_decades)
    if family in PASSIVITY_FAMILIES:
        verdict = realize.analysis.passivity(model)
        found = verdict.passive
    else:
        verdict = realize.stability(model)
        found = verdict.stable
    return truth, "undecided" if not verdict.decided else "right" if found == truth else "wrong"
