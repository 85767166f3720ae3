"""Fitting models to time records, and comparing models with them.

    _fit                checks the arguments and builds the result
    _preparation/       cuts records at gaps, makes inputs continuous, holds nuisance parameters
    _stages             runs the searches in turn, and refines the winner on all samples
    _process_models/    poles, zeros and dead times; `_dead_time_scan` proposes a dead time
    _state_space/       loops and other structures; `_recycle_scan` proposes a recycle delay
    _selection          the criterion, its table of penalties, and why each candidate won or lost
    _policy             every number that steers the search
    _compare            simulates any model against a record

A delay in a loop can also come from `realize.fitting`, through the estimated frequency response.
"""

from realize.records._compare import compare
from realize.records._comparison import Comparison
from realize.records._fit import fit_record
from realize.records._process import Process
from realize.records._result import RecordFit

__all__ = ["Comparison", "Process", "RecordFit", "compare", "fit_record"]
