"""What the layers above need of `models`, beyond the public names. Not for users."""

from dataclasses import replace

from realize._core.ports import Ports
from realize.models._ddae import DDAE
from realize.models._structure import delay_parameters
from realize.models._structured import Model, ModelLike, StructuredModel, model_of
from realize.models._transfer import BlockTransfer

__all__ = [
    "BlockTransfer",
    "Model",
    "ModelLike",
    "delay_parameters",
    "merged_delays",
    "model_of",
    "with_ports",
]


def with_ports(model: Model, ports: Ports) -> Model:
    """The same model with other names, units and reference impedances."""
    if isinstance(model, StructuredModel):
        return replace(model, ports=ports)
    matrices = {name: getattr(model, name) for name in "ABCD"}
    return DDAE(E=model.sparse_E, **matrices, delays=model.delays, ports=ports)


def merged_delays(model: DDAE) -> frozenset[float]:
    """The delays that each stand for equal delays of several connected systems."""
    return model._merged_delays
