"""From the two routes to one model, refined on all samples."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from realize._estimation.options import FAMILIES
from realize.errors import FitError, RealizeError
from realize.measurements import FrequencyResponse
from realize.records._channel import Channel
from realize.records._convolution import Convolution
from realize.records._doubt import deviance
from realize.records._frame import PRECISION, Frame
from realize.records._network import Network
from realize.records._outcome import Outcome, of_network, of_paths
from realize.records._realized import Realizer
from realize.records._request import Request
from realize.records._scan import depends_on_inputs
from realize.records._search import Search
from realize.records._study import Study

# Weighting by the noise may raise the simulation error by the first factor. If the error is large,
# a disturbance would bias the plain fit, and the second factor holds.
_SACRIFICES, _LARGE_ERROR = (1.05, 1.3), 0.05
# The parameters of a path that is fitted before any loop.
_SIMPLE = 6
# A pole rings if its frequency is this many times its decay. Then echoes must gain this much χ²
# for each sample.
_RINGING, _MARGIN = 5.0, 0.2
_PATH_STRUCTURES = ("auto", "rational", "dead_time", "paths")


def choose(
    study: Study, excerpt: Study, request: Request, estimate: Callable[[], FrequencyResponse]
) -> tuple[Outcome, list[str]]:
    """Search on `excerpt`. Also returns notes."""
    searches = _searches(request, excerpt)
    precision = min(PRECISION, 0.1 * (request.tol or 1))
    frames = [
        Frame(excerpt, i, excerpt.starts[0], precision=precision) for i in range(len(study.y))
    ]
    single = len(frames) == len(study.moving) == 1 and bool(request.loop_bounds(late=True))
    loop, channels, notes = None, [], []
    if single:
        scout = searches[0] if searches else Search(Request(stable=request.stable))
        first = replace(scout, most_parameters=_SIMPLE).run(frames[0])
        loop = _loop(request, first, optional=bool(searches))
        channels = [first] if searches else []
    elif searches:
        channels = [search.run(frame) for search, frame in zip(searches, frames, strict=True)]
    conclusive = loop is not None and _is_conclusive(loop, first, request)
    if single and searches and not conclusive:
        channels = [searches[0].improved(first)]
    if searches and not conclusive:
        channels = [_against_modes(*each) for each in zip(searches, channels, frames, strict=True)]
    explained = False
    if searches and request.order is not None:
        # A loop could make up for the states that a plain process is denied.
        explained = single and not conclusive and _is_plain(channels[0], request)
        channels = _of_order(searches, channels, request.order)
    rival = float(np.sqrt(np.mean([c.error**2 for c in channels]))) if channels else np.inf
    realizer = Realizer(request, [c.frame for c in channels] or frames, rival)
    networks = [] if explained else [loop]
    if not (conclusive or explained) and (not channels or _may_do_better(channels, request)):
        try:
            networks.append(realizer.run(estimate()))
        except RealizeError as error:
            if not channels and loop is None:
                raise
            notes.append(f"No model was sought through the frequency response. {error}")
    network = min(filter(None, networks), key=realizer.score, default=None)
    if searches and (
        network is None or _score(searches, channels, request) <= realizer.score(network)
    ):
        pairs = zip(searches, channels, strict=True)
        return of_paths([_final_paths(s, c, study) for s, c in pairs], stable=request.stable), notes
    if network is None:
        raise FitError("The model of this structure overflows on the record. Try structure='auto'.")
    return of_network(_final_network(realizer, network, study)), notes


def _against_modes(search: Search, best: Channel, frame: Frame) -> Channel:
    """Echoes that ring may stand in for the modes of a structure, so try a search without any."""
    rings = any((path.poles.imag > -_RINGING * path.poles.real).any() for path in best.paths)
    echoes = len(best.paths) > len({path.input for path in best.paths})
    if not (rings and echoes and search.request.structure == "auto" and search.delay_is_optional):
        return best
    rival = replace(search, request=replace(search.request, structure="rational")).run(frame)
    # Nonlinear distortion leaves a residual in which a faint path always finds something.
    margin = _MARGIN * frame.count * frame.wandering(best.colours)
    return rival if search.score(rival) < search.score(best) + margin else best


def _loop(request: Request, simple: Channel, *, optional: bool) -> Network | None:
    """One loop, unless it is `optional` and the best `simple` path leaves it nothing to explain."""
    plain = simple.order < 2 or not (simple.paths[0].zeros or simple.paths[0].poles.imag.any())
    if optional and plain and len(simple.paths) < 2 and not depends_on_inputs(simple):
        return None
    dead_time = min((path.delay for path in simple.paths), default=0.0)
    return Realizer(request, [simple.frame], simple.error if optional else np.inf).recycled(
        dead_time
    )


def _is_plain(channel: Channel, request: Request) -> bool:
    """Whether one path with real poles does, and the user asked for no delays that it lacks."""
    one_path = len(channel.paths) == 1 and not channel.paths[0].poles.imag.any()
    return one_path and not request.delays and not depends_on_inputs(channel)


def _is_conclusive(loop: Network, simple: Channel, request: Request) -> bool:
    """Whether a search for larger models of other kinds would be in vain."""
    if request.tol is not None:
        return loop.error <= request.tol
    if loop.error < 0.1 * simple.error:
        return True
    study = simple.frame.study
    pairs = zip(study.segments, study.spans, strict=True)
    left = tuple(replace(segment, y=loop.residuals[0][span, None]) for segment, span in pairs)
    frame = replace(loop.frames[0], study=replace(study, segments=left), colours=loop.colours[0])
    return loop.error < 0.9 * simple.error and not depends_on_inputs(Channel(frame, []))


def _searches(request: Request, study: Study) -> list[Search] | None:
    """One for each output, or None if paths cannot meet the request."""
    if request.structure not in _PATH_STRUCTURES:
        return None
    free, (outputs, inputs) = replace(request, order=None), (len(study.y), len(study.moving))
    bounds = [delay.bounds for delay in request.delays or ()]
    if not bounds:
        return [Search(free, may_grow=request.order is None)] * outputs
    if outputs * inputs == 1 and (request.structure != "dead_time" or len(bounds) == 1):
        return [Search(free, tuple((0, each) for each in bounds))]
    if len(bounds) not in (1, outputs * inputs):
        return None
    table = np.broadcast_to(np.reshape(bounds, (-1, 2)), (outputs * inputs, 2)).reshape(
        outputs, inputs, 2
    )
    return [Search(free, tuple((int(j), tuple(row[j])) for j in study.usable)) for row in table]


def _of_order(searches: Sequence[Search], channels: list[Channel], order: int) -> list[Channel]:
    """Add or remove states one by one, in the output where that costs least."""

    @cache
    def neighbour(k: int, channel: Channel, step: int) -> tuple[float, Channel]:
        search = searches[k]
        forced = replace(search, request=replace(search.request, order=channel.order + step))
        new = forced.improved(channel)
        reached = (new.order - channel.order) * step > 0
        return (search.score(new) - search.score(channel) if reached else np.inf), new

    channels = list(channels)
    for _ in range(4 * len(channels) + order):
        missing = order - sum(channel.order for channel in channels)
        step = missing if len(channels) == 1 else int(np.sign(missing))
        offers = [neighbour(k, channel, step) for k, channel in enumerate(channels) if step]
        if not offers or not np.isfinite(cheapest := min(cost for cost, _ in offers)):
            break
        k = [cost for cost, _ in offers].index(cheapest)
        channels[k] = offers[k][1]
    return channels


def _may_do_better(channels: Sequence[Channel], request: Request) -> bool:
    """Whether paths left something to explain, or needed many parameters."""
    paths = [path for channel in channels for path in channel.paths]
    entries = sum(len({path.input for path in channel.paths}) for channel in channels)
    if request.order is not None and len(channels) * len(channels[0].frame.study.moving) > 1:
        return True
    if request.structure in FAMILIES[1:] and entries <= 1:
        return False
    if request.delays and request.structure == "auto":
        return True
    poles = [pole for path in paths for pole in path.poles if pole.imag > 0]
    elaborate = len(paths) > entries or len(poles) > 1 or any(p.parameter_count > 6 for p in paths)
    return elaborate or any(depends_on_inputs(channel) for channel in channels)


def _score(searches: Sequence[Search], channels: Sequence[Channel], request: Request) -> float:
    """Of all outputs together, on the scale of `Realizer.score`."""
    basic, extra = np.sum(
        [search.sizes(c) for search, c in zip(searches, channels, strict=True)], 0
    )
    return request.score(
        sum(map(deviance, channels)),
        len(channels[0].frame.kept),
        basic=basic,
        extra=extra,
        error=float(np.sqrt(np.mean([channel.error**2 for channel in channels]))),
        order=sum(channel.order for channel in channels),
    )


def _final_paths(search: Search, channel: Channel, study: Study) -> Channel:
    stable, frame = search.request.stable, replace(channel.frame, study=study)
    channel = Channel(
        frame.blinded(max((p.delay for p in channel.paths), default=0)), channel.paths
    )
    for _ in range(len(channel.paths) + 1):
        channel = search.settled(channel, 1e-3)
        if search.request.weight is None:
            plain = Channel(replace(channel.frame, colours=None), channel.paths)
            plain = plain.refined(30, 1e-3, stable=stable)
            allowed = _SACRIFICES[plain.error > _LARGE_ERROR] * plain.error
            channel = plain if channel.error > allowed else channel
        if (simpler := search.without_doubtful_delay(channel)) is None:
            break
        channel = simpler
    return channel


def _final_network(realizer: Realizer, network: Network, study: Study) -> Network:
    if study is not network.frames[0].study:
        frames = [replace(frame, study=study) for frame in network.frames]
        grids = [Convolution(segment, 1.1 * network.system.memory) for segment in study.segments]
        network = realizer.settled(Network(network.system, frames, grids), iterations=2)
    return network
