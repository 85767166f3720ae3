"""What the layers above need of `connection`, beyond the public names. Not for users."""

from realize.connection._operands import Operand, as_operand

__all__ = ["Operand", "as_operand"]
