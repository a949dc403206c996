"""Anderson's acceleration of a fixed-point iteration: GMRES for a map that is nearly linear."""

from collections import deque

import torch
from torch import Tensor


class Anderson:
    """Mixes the last few results of a map so that their residuals cancel."""

    def __init__(self, depth: int) -> None:
        self._results: deque[Tensor] = deque(maxlen=depth + 1)
        self._residuals: deque[Tensor] = deque(maxlen=depth + 1)

    def forget(self) -> None:
        self._results.clear()
        self._residuals.clear()

    def mixed(self, results: list[Tensor], residual: Tensor) -> list[Tensor]:
        """The next argument, from the map's latest results and any measure of their change."""
        self._results.append(torch.cat([x.flatten() for x in results]))
        self._residuals.append(torch.view_as_real(residual) if residual.is_complex() else residual)
        if len(self._results) == 1:
            return results
        rows = torch.stack(list(self._residuals)).flatten(1)
        differences = rows[:-1] - rows[-1]
        gram = differences @ differences.mT
        gram.diagonal().mul_(1 + 1e-10).add_(torch.finfo(gram.dtype).tiny)
        weights = torch.linalg.solve_ex(gram, -differences @ rows[-1]).result
        weights = torch.cat([weights, 1 - weights.sum(0, keepdim=True)]).to(results[0])
        parts = (weights @ torch.stack(list(self._results))).split([x.numel() for x in results])
        return [part.view(x.shape) for part, x in zip(parts, results, strict=True)]
