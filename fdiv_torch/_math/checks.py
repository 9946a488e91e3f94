"""Argument checks shared by the mathematics."""

import math

import torch
from torch import Tensor


class NotFiniteError(ValueError):
    """A tensor holds NaN or an infinity."""


def eager() -> bool:
    """Whether tensors have their values: outside compilation, and transforms such as `vmap`."""
    transformed = torch._C._are_functorch_transforms_active  # noqa: SLF001
    return not (torch.compiler.is_compiling() or transformed())


def readable(tensor: Tensor) -> bool:
    """Whether reading its values is free. On an accelerator the host would have to wait."""
    return tensor.is_cpu and eager()


def positive(name: str, value: float | Tensor) -> float:
    """Return `value` as a float, or raise unless it is finite and above zero."""
    number = value if isinstance(value, float) else float(value)
    if not 0 < number < math.inf:
        raise ValueError(f"{name} must be positive and finite, got {number}")
    return number


def finite(name: str, values: Tensor) -> None:
    """Raise if `values` holds NaN or an infinity."""
    if values.is_floating_point() and not math.isfinite(values.sum().item()):
        for index in (~values.isfinite()).nonzero()[:1].tolist():  # Empty if the sum overflowed.
            found = values[tuple(index)].item()
            raise NotFiniteError(f"{name} must be finite, got {found} at {index}")


def column(name: str, values: Tensor, rows: int) -> Tensor:
    """Return (N,) from (N,) or (N, 1), so that nothing can broadcast to (N, N)."""
    if values.shape == (rows,):
        return values
    if values.shape == (rows, 1):
        return values.squeeze(1)
    raise ValueError(f"{name} must have shape ({rows},) or ({rows}, 1), got {tuple(values.shape)}")


def indices(name: str, values: Tensor, size: int) -> Tensor:
    """`values` as int64, or raise unless they are whole numbers from 0 to `size` - 1."""
    whole = values.long()
    if ((whole != values) | (whole < 0) | (whole >= size)).any():
        raise ValueError(f"{name} must hold integers from 0 to {size - 1}")
    return whole


def working_dtype(*tensors: Tensor) -> torch.dtype:
    """float64 if any tensor is, else float32: half precision cannot hold these weights."""
    return torch.float64 if torch.float64 in [t.dtype for t in tensors] else torch.float32


def widest(tensor: Tensor) -> Tensor:
    """In float64, on any device that has it."""
    return tensor.float() if tensor.is_mps else tensor.double()
