"""Passivity of fitted network models: checked always, and enforced on request."""

from realize.fitting._passive._outcome import require_network as require_network
from realize.fitting._passive._outcome import with_passivity as with_passivity
