"""Fitting models to time records, and comparing models with them.

    _fit                checks the arguments, and builds the `_result` with its notes
    _preparation        cuts records at gaps, and makes their inputs continuous
    _stages             runs the searches in turn, and refines the winner on all samples
    _process_models/    poles, zeros and dead times; `_dead_time_scan` proposes a dead time
    _state_space/       loops and other structures; `_search` proposes a recycle delay
    _nuisance           offsets, drift, past and noise, which both kinds of model estimate
    _selection          the criterion, and why each candidate won or lost
    _policy             the options, and every threshold and penalty of the search
    _compare            simulates any model against a record

A delay in a loop can also come from `realize.fitting`, through the estimated frequency response.
"""

from realize.records._compare import Comparison, compare
from realize.records._fit import fit_record
from realize.records._result import Process, RecordFit

__all__ = ["Comparison", "Process", "RecordFit", "compare", "fit_record"]
