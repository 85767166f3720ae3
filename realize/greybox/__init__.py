"""Physical models: their constants and unmeasured variables, from the unreduced equations.

`_model` states a linear model, `_linear` reduces and filters it, and `_identification` estimates
its constants. `_nonlinear` does the same for nonlinear equations.
"""

from realize.greybox._check import WellPosedness, check
from realize.greybox._estimate import estimate
from realize.greybox._identification._result import Estimate
from realize.greybox._identification._starting_values import Match, starting_values
from realize.greybox._linear._canonical_form import Reduction, reduce
from realize.greybox._linear._kalman import kalman_filter, log_likelihood
from realize.greybox._model._assemble import assemble, couple
from realize.greybox._model._model import Disturbance, Free, Model
from realize.greybox._model._trajectory import Filtered, Trajectory
from realize.greybox._nonlinear._analyse import Analysis, analyse
from realize.greybox._nonlinear._identifiability import Identifiability, identifiability
from realize.greybox._nonlinear._particle_filter import ParticleFiltered, particle_filter
from realize.greybox._nonlinear._simulation import mean_response
from realize.greybox._nonlinear._structure._equilibrium import equilibrium, linearize
from realize.greybox._simulate import simulate

__all__ = [
    "Analysis",
    "Disturbance",
    "Estimate",
    "Filtered",
    "Free",
    "Identifiability",
    "Match",
    "Model",
    "ParticleFiltered",
    "Reduction",
    "Trajectory",
    "WellPosedness",
    "analyse",
    "assemble",
    "check",
    "couple",
    "equilibrium",
    "estimate",
    "identifiability",
    "kalman_filter",
    "linearize",
    "log_likelihood",
    "mean_response",
    "particle_filter",
    "reduce",
    "simulate",
    "starting_values",
]
