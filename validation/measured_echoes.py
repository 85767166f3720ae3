"""Three measured echoes, fitted on their even samples with no options, and judged on the odd ones.

REALIZE_MEASUREMENTS names the folder that holds `echoes/`.
"""

import os
from pathlib import Path

import numpy as np

import realize
from realize import FrequencyResponse


def tube(folder):
    """The input impedance of an open tube of 436 mm, from 100 Hz. Sound returns after 2.546 ms."""
    hz, real, imaginary = np.loadtxt(folder / "echoes" / "tube_436mm_impedance.txt").T
    return FrequencyResponse((real + 1j * imaginary)[hz >= 100], hz=hz[hz >= 100])


def silicon(folder):
    """A terahertz pulse through 468 µm of silicon: 3.775 ps late, with echoes every 10.67 ps."""
    hz, spectra = np.linspace(0.2e12, 2.2e12, 201), []
    for name in ("thz_silicon_468um.tim", "thz_silicon_reference.tim"):
        minus_picoseconds, field = np.loadtxt(folder / "echoes" / name).T
        spectra.append(np.exp(2j * np.pi * np.outer(hz, 1e-12 * minus_picoseconds)) @ field)
    return FrequencyResponse(spectra[0] / spectra[1], hz=hz)


def cable(folder):
    """The impedance of an open RG-58 cable, whose round trip takes 96.1 ns."""
    data = realize.read(folder / "echoes" / "rg58_6m78_open.s1p")
    return FrequencyResponse(50 * (1 + data.values) / (1 - data.values), hz=data.hz)


def held_out_error(result, data):
    odd = data[1::2]
    return np.linalg.norm(result.model(1j * odd.omega) - odd.values) / np.linalg.norm(odd.values)


if __name__ == "__main__":
    print("| Data | Model | Parameters | Error | On the odd samples | Established delays |")
    print("|---|---|--:|--:|--:|---|")
    for read in (tube, silicon, cable):
        data = read(Path(os.environ["REALIZE_MEASUREMENTS"]))
        result = realize.fit(data[::2])
        offered = [
            each
            for each in result.alternatives
            if f"with {each.parameter_count} parameters has" in str(result)
        ]
        for each in (result, *offered):
            delays = ", ".join(str(delay) for delay in each.delays if delay.established)
            print(
                f"| {read.__name__} | `{each.structure}` | {each.parameter_count} | "
                f"{each.error:.2%} | {held_out_error(each, data):.2%} | {delays} |"
            )
