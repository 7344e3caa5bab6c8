"""A pretend cuda:0, for rehearsals: its tensors are marked host memory, and the emulator runs its kernels.

As on a real one, an operation that mixes devices fails.
`python -m tests.support.pretend_gpu MODULE ...` runs a module with it.
"""

import contextlib
import functools
import os
import runpy
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from importlib.machinery import PathFinder
from types import SimpleNamespace


class Absent:
    """Hides packages that a GPU's owner may lack."""

    @staticmethod
    def find_spec(name, *_):
        hidden = name in ("tqdm", "matplotlib", "hypothesis", "monai", "nibabel", "setuptools")
        return None if hidden else PathFinder.find_spec(name, *_)

    find_distributions = PathFinder.find_distributions


sys.meta_path[sys.meta_path.index(PathFinder)] = Absent

import torch
import torch._dynamo  # before anything claims a GPU
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from bench import limit
from lri_cuda._bench import cases
from lri_cuda._cli import diagnostics
from lri_cuda._operator import interpolation, registered
from lri_cuda._paths import apart, device, extension, plain
from tools import emulator

GPU, CPU = torch.device("cuda:0"), torch.device("cpu")
OUR_OPERATORS = {
    registered._conv: registered._forward,
    registered._conv_keeping: registered._keeping,
    registered._conv_backward: registered._backward,
    torch.ops.lri_cuda._interpolate_backward.default: interpolation.gather_gradient,
}


def on_gpu(tensor):
    with torch._C.DisableTorchFunction():
        return getattr(tensor.untyped_storage(), "on_gpu", False)


def mark(result, gpu):
    with torch._C.DisableTorchFunction():
        for tensor in tree_leaves(result):
            if isinstance(tensor, torch.Tensor):
                tensor.untyped_storage().on_gpu = gpu
    return result


class Placement(TorchFunctionMode):
    """Takes the calls that name a device."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        if func in (torch.Tensor.cuda, torch.Tensor.cpu):
            func, args = torch.Tensor.to, (args[0], func.__name__)
        if func is torch.Tensor.to:
            source, copy = args[0], kwargs.pop("copy", False)
            if len(args) > 1 and isinstance(args[1], torch.Tensor):
                args = source, args[1].device, args[1].dtype
            target, dtype, _, layout = torch._C._nn._parse_to(*args[1:], **kwargs)
            gpu = on_gpu(source) if target is None else target.type == "cuda"
            if gpu != on_gpu(source):
                source = Move.apply(source, gpu)
            return source.to(dtype or source.dtype, copy=copy, memory_format=layout or torch.preserve_format)
        if kwargs.get("device") is not None and func is not torch._C._nn._parse_to:
            return mark(func(*args, **kwargs | {"device": CPU}), torch.device(kwargs["device"]).type == "cuda")
        return func(*args, **kwargs)


class Move(torch.autograd.Function):
    @staticmethod
    def forward(ctx, tensor, gpu):
        ctx.gpu = gpu
        return mark(tensor.clone(), gpu)

    @staticmethod
    def backward(ctx, grad):
        return mark(grad.clone(), not ctx.gpu), None


class Propagation(TorchDispatchMode):
    """Puts each result where its operands are."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if func in OUR_OPERATORS:
            with Placement(), self:
                return OUR_OPERATORS[func](*args)
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
        result = func(*args, **kwargs or {})
        if func is torch.ops.aten.copy_.default or not any(map(on_gpu, tensors)):
            return result
        if any(tensor.dim() and not on_gpu(tensor) for tensor in tensors):
            raise RuntimeError(f"Expected all tensors to be on the same device, in {func}")
        return mark(result, True)


class Event:
    def __init__(self, enable_timing):
        assert enable_timing

    def record(self):
        self.time = time.perf_counter()

    def elapsed_time(self, later):
        return 1e3 * (later.time - self.time)


def _enter_modes():
    Placement().__enter__()
    Propagation().__enter__()


def install():
    module, describe_host, stream = emulator.emulator(), device.describe, SimpleNamespace(cuda_stream=0)
    os.environ["LRI_PRETEND_GPU"] = "1"
    device.describe = lambda where: device.gpu(module, emulator.SM_86) if where.type == "cuda" else describe_host(where)
    extension.native.why_no_cuda = module.why_no_cuda
    apart.ThreadPoolExecutor = functools.partial(ThreadPoolExecutor, initializer=_enter_modes)
    # `Placement` is off while it handles a call of autograd, which is when a checkpoint computes again.
    plain.checkpoint = functools.partial(plain.checkpoint, context_fn=lambda: (contextlib.nullcontext(), Placement()))
    torch.Tensor.device = property(lambda self: GPU if on_gpu(self) else CPU)
    torch.Tensor.is_cuda, torch.Tensor.is_cpu = property(on_gpu), property(lambda self: not on_gpu(self))
    torch.Tensor.get_device = lambda self: emulator.SM_86 if on_gpu(self) else -1  # only the binding asks
    torch.Tensor.record_stream = lambda self, stream: None
    answers = {
        "is_available": True, "device_count": 1, "current_device": 0,
        "get_device_name": "a pretend GPU", "is_bf16_supported": True,
        "current_stream": stream, "Stream": stream, "is_current_stream_capturing": False, "synchronize": None,
        "set_device": None, "memory_allocated": 0, "max_memory_allocated": 0, "reset_peak_memory_stats": None,
        "CUDAGraph": SimpleNamespace(replay=lambda: None),
        **dict.fromkeys(["device", "device_of", "stream", "graph"], contextlib.nullcontext()),
    }  # fmt: skip
    for name, answer in answers.items():
        setattr(torch.cuda, name, lambda *_, answer=answer, **__: answer)
    torch.cuda.Event, torch._C._cuda_getCurrentRawStream = Event, lambda device: 0
    autocast, autocast_enabled, autocast_dtype = torch.autocast, torch.is_autocast_enabled, torch.get_autocast_dtype
    torch.autocast = lambda device, *arguments, **options: autocast("cpu", *arguments, **options)
    torch.is_autocast_enabled = lambda device="cuda": autocast_enabled("cpu")
    torch.get_autocast_dtype = lambda device: autocast_dtype("cpu")
    limit._SIDE = 64
    few = [case for case in diagnostics._cases() if case[0] in ("SLRIConv3d strided", "SSBConv3d strided")]
    diagnostics._cases = lambda: few
    for name, case in cases.CASES.items():
        groups = min(case.groups, 2)
        shape = (1, min(case.shape[1], 2), *[case.size + 1] * 3)
        cases.CASES[name] = replace(case, shape=shape, filters=2, groups=groups)
    _enter_modes()


if __name__ == "__main__":
    install()
    sys.argv = sys.argv[1:]
    runpy.run_module(sys.argv[0], run_name="__main__", alter_sys=True)
