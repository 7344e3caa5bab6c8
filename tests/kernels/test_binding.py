"""The binding checks what it is given, and lets Python go on while a pass runs."""

import linecache
import signal
import sys
from concurrent.futures import ThreadPoolExecutor, wait

import pytest
import torch

from lri_cuda import SLRIConv3d
from lri_cuda._config import Operands
from lri_cuda._paths import calls
from lri_cuda._paths.problem import Wanted
from tests.support.cases import CONVOLUTIONS


@pytest.mark.parametrize("backward", [False, True])
@pytest.mark.slow
def test_a_signal_ends_a_long_pass(backward, path):
    """Its last plane is never written."""
    layer, x = SLRIConv3d(1, 16, 7, padding=3, rotations=576), torch.randn(1, 1, 128, 128, 128)
    operands = Operands(x, *layer._filters(), None, None)
    call, output = calls.prepare(operands, layer._config("none")), torch.zeros(1, 16, 128, 128, 128)
    kernel = (call.backward_kernels(Wanted(input=True)) if backward else call.kernels).kernel
    winner, grad = torch.ones(output.shape, dtype=torch.int16), torch.zeros_like(x)

    def interrupt(*_):
        raise KeyboardInterrupt

    before = signal.signal(signal.SIGALRM, interrupt)
    try:
        with pytest.raises(KeyboardInterrupt):
            arguments = (winner, output + 1, grad, None, None) if backward else (output, None)
            signal.setitimer(signal.ITIMER_REAL, 0.02)
            (kernel.backward if backward else kernel.forward)(*operands, *arguments, 0, None).run()
    finally:
        signal.signal(signal.SIGALRM, before)
    assert not (grad if backward else output)[0, 0, -1].any()


def test_the_binding_checks_every_buffer():
    layer, x = SLRIConv3d(1, 2, 3).requires_grad_(False), torch.zeros(1, 1, 5, 5, 5)
    operands = Operands(x, layer.radial, layer.coefficients, layer.bias, None)
    call = calls.prepare(operands, layer._config("none"))
    good = [*operands, torch.empty(54), torch.empty(54, dtype=torch.uint8)]
    for index, tensor in enumerate(good):
        if tensor is not None:
            flat = tensor.flatten()
            for bad in (flat[1:], flat.long(), flat.to("meta"), flat.repeat(2)[::2], flat.tolist()):
                with pytest.raises(ValueError, match="must"):
                    call.kernels.kernel.forward(*good[:index], bad, *good[index + 1 :], 0, None)


@pytest.mark.parametrize("kind", CONVOLUTIONS)
def test_the_kernels_release_the_gil(kind):
    """With switching off, this thread sees the other one inside the kernel's call only if the kernel lets go."""
    layer, x, seen = kind(1, 4, 9), torch.randn(1, 1, 96, 96, 96), set()
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1000)
    try:
        with ThreadPoolExecutor(1) as pool:
            future = pool.submit(layer, x)
            while wait([future], timeout=0.001).not_done:
                seen |= {
                    linecache.getline(f.f_code.co_filename, f.f_lineno).strip() for f in sys._current_frames().values()
                }
    finally:
        sys.setswitchinterval(interval)
    assert any("kernel.run_forward(" in line for line in seen)
