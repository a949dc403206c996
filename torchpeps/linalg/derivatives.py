"""Adjoints and Hessians that autograd records once and then applies many times.

Cotangents follow autograd's convention: for a complex function they are conjugated.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchpeps import defaults


def gradients(
    outputs: Any, inputs: Sequence[Tensor], weights: Any = None, **options: Any
) -> list[Tensor]:
    """`autograd.grad`, with zeros for unused inputs. Those of torch 2.4 would require gradients."""
    found = torch.autograd.grad(outputs, inputs, weights, allow_unused=True, **options)
    return [
        torch.zeros_like(x) if slope is None else slope
        for x, slope in zip(inputs, found, strict=True)
    ]


class Adjoint:
    """The adjoint of a linear map between lists of tensors, with inputs shaped as `like`."""

    def __init__(self, linear: Callable[..., Sequence[Tensor]], like: Sequence[Tensor]) -> None:
        with torch.enable_grad():
            self._inputs = [torch.zeros_like(tensor).requires_grad_() for tensor in like]
            self.outputs = linear(*self._inputs)

    def __call__(self, *cotangents: Tensor) -> Sequence[Tensor]:
        """Outputs beyond the cotangents given, and constant ones, count as having none."""
        pairs = zip(self.outputs, cotangents, strict=False)
        outputs, weights = zip(*(pair for pair in pairs if pair[0].requires_grad), strict=True)
        return gradients(outputs, self._inputs, weights, retain_graph=True)


class Hessian:
    """A block of the second derivative of a holomorphic scalar function of several tensors.

    It maps tangents of the arguments numbered `columns` to cotangents of those numbered `rows`.
    """

    def __init__(
        self,
        function: Callable[..., Tensor],
        arguments: Sequence[Tensor],
        rows: Sequence[int],
        columns: Sequence[int],
    ) -> None:
        with torch.enable_grad():
            leaves = [argument.detach().requires_grad_() for argument in arguments]
            self._rows = [leaves[row] for row in rows]
            self._slopes = torch.autograd.grad(
                function(*leaves).real, [leaves[column] for column in columns], create_graph=True
            )

    def __call__(self, tangents: Sequence[Tensor], block: int) -> Sequence[Tensor]:
        """Apply it to a batch along the first axis, `block` entries at a time."""
        if len(tangents[0]) > 1 and block >= (2 if tangents[0].is_cuda else defaults.VMAP_BATCH):
            return torch.vmap(self._apply, chunk_size=block)(*tangents)
        results = [self._apply(*entry) for entry in zip(*tangents, strict=True)]
        return [torch.stack(parts) for parts in zip(*results, strict=True)]

    def _apply(self, *tangents: Tensor) -> Sequence[Tensor]:
        return torch.autograd.grad(self._slopes, self._rows, tangents, retain_graph=True)
