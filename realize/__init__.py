"""Small, checked delay models from measured frequency responses and time records."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from realize._core.ports import Ports
from realize.errors import RealizeError
from realize.measurements import FrequencyResponse, TimeRecord
from realize.models import DDAE, StructuredModel, structures

if TYPE_CHECKING:
    from realize._entry import fit
    from realize.analysis import classify, hinf_norm, stability, stable_delays
    from realize.batch import fit_batch
    from realize.connection import feedback, parallel, series
    from realize.fitting import FitResult
    from realize.formats import load, read, save
    from realize.interpolation import interpolate
    from realize.report import write_report
    from realize.simulation import simulate
    from realize.spectra import estimate_response

__all__ = [
    "DDAE",
    "FitResult",
    "FrequencyResponse",
    "Ports",
    "RealizeError",
    "StructuredModel",
    "TimeRecord",
    "classify",
    "estimate_response",
    "feedback",
    "fit",
    "fit_batch",
    "hinf_norm",
    "interpolate",
    "load",
    "parallel",
    "read",
    "save",
    "series",
    "simulate",
    "stability",
    "stable_delays",
    "structures",
    "write_report",
]

# Imported on first use, so that `import realize` stays quick.
_HOMES = {
    "_entry": ("fit",),
    "analysis": ("classify", "stability", "stable_delays", "hinf_norm"),
    "batch": ("fit_batch",),
    "connection": ("feedback", "parallel", "series"),
    "export": (),
    "fitting": ("FitResult",),
    "formats": ("load", "read", "save"),
    "greybox": (),
    "interpolation": ("interpolate",),
    "records": (),
    "report": ("write_report",),
    "simulation": ("simulate",),
    "spectra": ("estimate_response",),
}


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name == home or name in names:
            module = import_module(f"realize.{home}")
            return module if name == home else getattr(module, name)
    raise AttributeError(f"module 'realize' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, *(home for home in _HOMES if not home.startswith("_"))])
