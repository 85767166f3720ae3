"""MAT files of version 5, with the variables that docs/export.md lists."""

import io
from collections.abc import Iterable

import numpy as np
from scipy import sparse
from scipy.io import savemat

from realize._core.arrays import Array
from realize.export._arguments import MARK
from realize.export._delay_lines import DelayLines
from realize.models import DDAE

_HEADER_TEXT_BYTES = 116


def mat_bytes(model: DDAE) -> bytes:
    """Sparse matrices for each delay, and the same model in the form that `setDelayModel` takes."""
    ports, count = model.ports, len(model.delays)
    content = {
        "E": _sparse(model.sparse_E),
        **{
            name: _cells(_sparse(getattr(model, name).sparse(k)) for k in range(count))
            for name in "ABCD"
        },
        "delays": model.delays,
        "lft": _linear_fractional_form(model),
        "kind": ports.kind or "",
        "reference_impedance": np.real_if_close(np.array(ports.reference_impedance or ()), 0),
        **{
            name: _cells(getattr(ports, name) or ())
            for name in ("input_names", "output_names", "input_units", "output_units")
        },
    }
    stream = io.BytesIO()
    savemat(stream, content, do_compression=True)
    header = f"MATLAB 5.0 MAT-file, {MARK}".ljust(_HEADER_TEXT_BYTES).encode()
    return header + stream.getvalue()[_HEADER_TEXT_BYTES:]


def _linear_fractional_form(model: DDAE) -> dict[str, object]:
    """The last outputs pass through the delays `tau` to the last inputs."""
    n, delay_lines = model.size, DelayLines.of(model)
    whole = sparse.block_array(
        [[delay_lines.direct, delay_lines.outlets], [delay_lines.inlets, None]], format="csr"
    )
    parts = {"A": whole[:n, :n], "B": whole[:n, n:], "C": whole[n:, :n], "D": whole[n:, n:]}
    return {name: _sparse(part) for name, part in parts.items()} | {
        "tau": delay_lines.lags[:, None]
    }


def _sparse(matrix: sparse.sparray) -> sparse.csc_matrix | Array:
    return sparse.csc_matrix(matrix, dtype=float) if min(matrix.shape) else np.zeros(matrix.shape)


def _cells(items: Iterable[object]) -> Array:
    listed = list(items)
    cells = np.empty((1, len(listed)), dtype=object)
    for k, item in enumerate(listed):
        cells[0, k] = item
    return cells
