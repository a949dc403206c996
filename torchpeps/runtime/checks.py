"""Turning what users pass into tensors, numbers and devices, with errors that name the cause."""

import math
from numbers import Integral
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchpeps import defaults
from torchpeps.runtime.diagnostics import warn

Array = Any  # a tensor, a NumPy array or nested lists
Device = torch.device | str


def as_tensor(value: Array, name: str) -> Tensor:
    """A finite tensor in double precision, real unless it has an imaginary part.

    Lower precision is promoted: the norm matrix has eigenvalues far below its rounding error.
    """
    shape = getattr(value, "shape", ())
    if math.prod(shape) > defaults.LARGEST_ARRAY:
        raise ValueError(
            f"{name} has the shape {tuple(shape)}, beyond the limit of "
            f"{defaults.LARGEST_ARRAY:.0e} entries"
        )
    if sparse.issparse(value):
        value = value.toarray()
    if (graph := with_graph(value)) is not None:
        if torch.is_grad_enabled():
            warn(f"no gradient flows back to {name}; pass it with .detach()", UserWarning)
        value = graph
    if not isinstance(value, Tensor):
        try:
            array = np.array(value)
            array = array.astype(complex if np.iscomplexobj(array) else float)
        except (TypeError, ValueError) as error:
            raise TypeError(f"{name} must be a tensor or an array of numbers: {error}") from None
        value = torch.from_numpy(array)
    tensor: Tensor = value.detach().to_dense().resolve_conj()
    if not bool(tensor.isfinite().all()):
        raise ValueError(f"{name} contains NaN or infinity")
    if tensor.is_complex() and bool(tensor.imag.any()):
        return tensor.to(torch.complex128, copy=True).contiguous()
    return tensor.real.to(torch.float64, copy=True).contiguous()


def with_graph(value: Array) -> Tensor | None:
    """As one tensor, if it is one that requires a gradient, or is nested lists that hold one."""
    if isinstance(value, Tensor):
        return value if value.requires_grad else None
    if not isinstance(value, list | tuple) or all(with_graph(x) is None for x in value):
        return None
    parts = [as_tensor(x, "a list") if (graph := with_graph(x)) is None else graph for x in value]
    return torch.stack([x.cpu().to(torch.promote_types(x.dtype, torch.float64)) for x in parts])


def detached(value: Array) -> Array:
    """For a caller that keeps the graph itself."""
    return value if (graph := with_graph(value)) is None else graph.detach()


def check_size(size: float, name: str) -> None:
    """Of a term that is not zero."""
    low, high = defaults.SIZES_OF_TERMS
    if not low <= size <= high:
        raise ValueError(
            f"{name} has the size {size:.3g}, outside the limits of {low:g} and {high:g}; use "
            "another unit of energy"
        )


def check_entries(*shape: int) -> None:
    """Of a result, before it is computed."""
    if math.prod(shape) > defaults.LARGEST_RESULT:
        raise ValueError(
            f"the result would have {'×'.join(map(str, shape))} entries, and the limit is "
            f"{defaults.LARGEST_RESULT:.1e}; ask for fewer momenta or energies"
        )


def real_array(value: Array, name: str) -> np.ndarray:
    if (tensor := as_tensor(value, name)).is_complex():
        raise ValueError(f"{name} must be real; got {value!r}")
    return tensor.numpy(force=True)


def as_operator(value: Array, name: str, sites: int, d: int | None = None) -> Tensor:
    """An operator on `sites` sites with two legs for each, from that form or from a matrix."""
    tensor = as_tensor(value, name)
    found = round(tensor.numel() ** (1 / (2 * sites)))
    legs = (found,) * 2 * sites
    if not found or tensor.shape not in (legs, (found**sites,) * 2):
        forms = "(d, d)" if sites == 1 else f"(d^{sites}, d^{sites}) or {2 * sites} legs of size d"
        raise ValueError(f"{name} must have the shape {forms}; got {tuple(tensor.shape)}")
    if d is not None and found != d:
        raise ValueError(f"{name} has physical dimension {found}, but the state has {d}")
    return tensor.reshape(legs)


def as_sparse_operator(value: Array, name: str, sites: int) -> Any:
    """The same as a sparse matrix of SciPy. One that is sparse already is never made dense."""
    if isinstance(value, Tensor) and value.layout != torch.strided and value.ndim == 2:
        entries = value.detach().to_sparse_coo().coalesce().cpu()
        parts = entries.values().numpy(force=True), tuple(entries.indices().numpy())
        value = sparse.coo_array(parts, value.shape)
    if (
        sparse.issparse(value)
        and value.shape == (round(value.shape[0] ** (1 / sites)) ** sites,) * 2
    ):
        matrix = sparse.coo_array(value)
        entries = as_tensor(matrix.data, name).numpy()
        return sparse.csr_array((entries, (matrix.row, matrix.col)), matrix.shape)
    term = as_operator(value, name, sites)
    return sparse.csr_array(term.reshape(len(term) ** sites, -1).numpy(force=True))


def legs_of(value: Array) -> int:
    """The number of axes of a tensor, an array or nested lists."""
    if isinstance(value, list | tuple):
        return 1 + (legs_of(value[0]) if value else 0)
    return getattr(value, "ndim", 0)


def positive_integer(value: object, name: str, limit: float = math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 1:
        raise ValueError(f"{name} must be a positive integer; got {value!r}")
    if int(value) > limit:
        raise ValueError(f"{name} = {value} is above the limit of {limit}")
    return int(value)


def as_seed(value: object) -> int:
    if not isinstance(value, Integral) or not -(2**62) < int(value) < 2**62:
        raise ValueError(
            f"seed must be an integer, such as 0, so that a run can be repeated; got {value!r}"
        )
    return int(value)


def one_of(value: str, name: str, *choices: str) -> str:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}")
    return value


def available(device: Device) -> torch.device:
    """The device, if this machine has it and it computes in double precision."""
    try:
        float(torch.zeros((), dtype=torch.float64, device=device))
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        reason = str(error).splitlines()[0]
        raise ValueError(f"device '{device}' is not available here ({reason}); try 'cpu'") from None
    return torch.device(device)
