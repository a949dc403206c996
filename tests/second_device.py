"""A device that computes on the CPU, and is as strict as a GPU about tensors of the host."""

from contextlib import contextmanager
from unittest import mock

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map

DEVICE, HOST = torch.device("lazy"), torch.device("cpu")
_TRANSFERS = {"to", "copy_", "new_tensor", "_has_compatible_shallow_copy_type", "__set__"}


def _mark(tensor, on_host):
    tensor.untyped_storage().on_host = on_host
    return tensor


def _is_on_host(tensor):
    """Tensors that torch makes out of sight, as in vmap or a backward pass, are the device's."""
    with torch._C.DisableTorchFunction():
        return torch._C._has_storage(tensor) and getattr(tensor.untyped_storage(), "on_host", False)


def _is_device(value):
    return isinstance(value, torch.device) and value == DEVICE


def _leaves(values):
    """Several times faster than torch's own, which would take most of a test's time."""
    for value in values:
        if isinstance(value, list | tuple):
            yield from _leaves(value)
        else:
            yield value


class _Strict(TorchFunctionMode):
    def __torch_function__(self, function, types, arguments=(), options=None):
        options, name = options or {}, function.__name__
        given = [*_leaves(arguments), *_leaves(options.values())]
        tensors = [x for x in given if isinstance(x, torch.Tensor)]
        on_host = all(map(_is_on_host, tensors))
        if name == "__get__" and function.__self__.__name__ == "device":
            return HOST if on_host else DEVICE
        if name in ("numpy", "__array__") and not on_host and not options.get("force"):
            raise TypeError("can't convert a device's tensor to numpy")
        operands = tensors[:1] if name in ("__getitem__", "__setitem__") else tensors
        mixed = any(_is_on_host(x) and x.ndim for x in operands) and not on_host
        if mixed and name not in _TRANSFERS:
            raise RuntimeError(f"{name}: expected all tensors to be on the same device")
        if name in ("_parse_to", "device"):
            return function(*arguments, **options)
        named = [
            x for x in given if isinstance(x, torch.device) or (isinstance(x, str) and x == "cpu")
        ]
        if name == "cpu" or named:
            on_host = not any(map(_is_device, named))
        elif name in ("to", "new_tensor", "copy_"):
            on_host = _is_on_host(tensors[-1 if name == "to" else 0])
        if named:
            given = arguments, options
            arguments, options = tree_map(lambda x: HOST if _is_device(x) else x, given)
        result = function(*arguments, **options)
        if name in ("to", "cpu") and on_host != _is_on_host(tensors[0]):
            result = result.clone()
        for tensor in _leaves([result]) if name != "__get__" else ():
            if isinstance(tensor, torch.Tensor) and torch._C._has_storage(tensor):
                _mark(tensor, on_host)
        return result


@contextmanager
def second_device():
    from_numpy = torch.from_numpy
    with mock.patch("torch.from_numpy", lambda x: _mark(from_numpy(x), True)), _Strict():
        yield DEVICE
