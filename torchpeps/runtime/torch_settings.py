"""What the user may have set in torch, and our arithmetic cannot work under."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch


@contextmanager
def own_arithmetic() -> Iterator[None]:
    """Autograd on, and float32 in full. Afterwards everything is as it was.

    TF32 and autocast keep ten bits or fewer, which widens error bars a hundredfold.
    """
    with torch.inference_mode(False), torch.autocast("cpu", enabled=False), _full_float32():
        if torch.is_autocast_enabled():
            with torch.autocast("cuda", enabled=False):
                yield
        else:
            yield


@contextmanager
def _full_float32() -> Iterator[None]:
    """torch has one switch for all devices and, from 2.9, one for each."""
    holders = (
        getattr(backend, "matmul", None) for backend in (torch.backends.cuda, torch.backends.mkldnn)
    )
    switches = [(x, x.fp32_precision) for x in holders if x and hasattr(x, "fp32_precision")]
    try:
        overall = torch.get_float32_matmul_precision()
    except RuntimeError:  # only the newer ones were set
        overall = "highest"
    if overall == "highest" and all(value in ("none", "ieee") for _, value in switches):
        yield
        return
    torch.set_float32_matmul_precision("highest")
    try:
        yield
    finally:
        torch.set_float32_matmul_precision(overall)
        for holder, value in switches:
            holder.fp32_precision = value
