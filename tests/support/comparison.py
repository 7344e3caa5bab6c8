"""Compares a case's output and gradients with the reference, in float64.

Two orientations can tie to within rounding, and then either gradient is right. So no voxel is left out for that.
Instead the winners that the kernels kept are checked to be as strong as the reference's, and the reference's gradients
are then taken through those same winners.
"""

import copy
import math
from contextlib import contextmanager, nullcontext
from unittest import mock

import torch

import python_ref as ref
from lri_cuda._geometry.rotations import rotation_set
from lri_cuda._paths import choose, device
from lri_cuda._paths.kernels import Kernels
from tests.support.cases import POOLS, TOLERANCE, UNSTEERED, assert_near, call
from tests.support.reference import reference, reference_maps

FLOOR = 0.1  # of the size that an error is relative to
NARROW_TOLERANCE = 5e-6  # what the manual promises of the narrow passes in float32


@contextmanager
def recorded_passes():
    """The list that it yields gains each pass that runs."""
    passes = []

    def native_kernel(kernels):
        passes.append(kernels.chosen)
        return vars(kernels)["kernel"]

    def remember(kernels, kernel):
        vars(kernels)["kernel"] = kernel

    with mock.patch.object(Kernels, "kernel", property(native_kernel, remember), create=True):
        yield passes


def tolerance_of(passes, dtype, where):
    """CUDA's mixed passes round the weights, the maps and their two gradients too: five roundings in place of one.

    The tensor-core passes round the moments, the weights, the responses and the steering instead.
    """
    if dtype == torch.float32 and {each.name for each in passes} == {"narrow"}:
        return NARROW_TOLERANCE
    if not any(each.family in ("cuda_mixed", "cuda_tensor_cores") for each in passes):
        return TOLERANCE[dtype]
    if dtype == torch.float32:
        return math.sqrt(5) * TOLERANCE[torch.float16] if device.describe(where).tf32 else TOLERANCE[dtype]
    return math.sqrt(5) * TOLERANCE[dtype]


def _exact_in_both_half_types(tensor):
    return tensor.bfloat16().half().double()


class Expected:
    """A layer, an input and a mask in float64, and the reference's maps for them, which are computed once."""

    def __init__(self, layer, x, pooling="", mask="", rounded=lambda tensor: tensor.float().double()):
        self.layer, self.pooling = copy.deepcopy(layer).cpu().double().requires_grad_(), pooling
        for parameter in self.layer.parameters():
            parameter.data = rounded(parameter.data)
        self.x = rounded(x).requires_grad_()
        self.maps = reference_maps(self.layer, self.x)
        self.mask, self.weights = None, None
        if mask:
            shape = len(x), 1, *self.maps.shape[-3:]
            weights = torch.rand(shape) * (torch.rand(shape) < 0.6)
            weights[:, :, : shape[2] // 2] = 0
            self.mask = weights > 0 if mask == "bool" else weights
            self.weights = self.mask.double()
        self.result = reference(self.layer, self.x, pooling, self.weights, self.maps)
        self.upstream = rounded(torch.randn(self.result.shape))
        self._gradients = {}

    def gradients(self, winner, gate, tolerance):
        """By name, through these winners, and with the ReLU open at `gate`. Without either, through the reference's."""
        if winner is not None and type(self.layer) not in POOLS:
            winner = winner.long() * self._live(gate)  # the kernels may leave the others unwritten
        key = tuple(None if each is None else each.numpy().tobytes() for each in (winner, gate))
        if key not in self._gradients:
            result, error = self._through(winner, gate)
            leaves = {"input": self.x, **dict(self.layer.named_parameters())}
            found = torch.autograd.grad(result, list(leaves.values()), self.upstream, retain_graph=True)
            self._gradients[key] = dict(zip(leaves, found, strict=True)), error
        gradients, shortfall = self._gradients[key]
        # The winner's response and the best one may each be off by the tolerance.
        assert shortfall <= 2 * tolerance, f"a winner is off by {shortfall:.3g}"
        return gradients

    def _live(self, gate):
        """The outputs that the result depends on."""
        return (True if gate is None else gate) & (True if self.mask is None else self.mask != 0)

    def _through(self, winner, gate):
        """The result with these choices, and by how much the weakest winner falls short of the best orientation."""
        layer, shortfall = self.layer, 0.0
        if winner is None and gate is None:
            return self.result, shortfall
        if winner is None:
            values = reference(layer, self.x, maps=self.maps)
        else:
            order = torch.from_numpy(rotation_set(layer._config("none").rotations).order.copy())
            scores = self.maps.abs() if layer.absolute else self.maps
            if type(layer) in POOLS:
                means = ref.pooled(scores.flatten(1, 2), self.weights).unflatten(1, scores.shape[1:3])
                values = means.gather(2, order[winner.long()][..., None])[..., 0]
                shortfall = float((means.amax(2) - values).detach().max() / max(means.detach().abs().max(), FLOOR))
                ones = self.maps.new_ones(len(self.x), 1, *self.maps.shape[-3:])
                return values if layer.bias is None else values + layer.bias * ref.pooled(ones, self.weights), shortfall
            # The code is 1 + 2 · orientation + negative, or 0 where no gradient flows: see csrc/common/winner.h.
            index = (winner - 1).clamp(min=0)
            values = self.maps.gather(2, order[index // 2].unsqueeze(2))[:, :, 0] * (1 - 2 * (index % 2)) * (winner > 0)
            best = scores.detach().amax(2)
            shortfall = float(((best - values.detach()) * self._live(gate)).abs().max() / max(best.abs().max(), FLOOR))
            if layer.bias is not None:
                values = values + layer.bias[:, None, None, None]
        if gate is not None:
            values = values * gate
        return ref.pooled(values, self.weights) if self.pooling else values, shortfall

    def check(self, layer, x, frozen=()):
        """`layer` and `x` are this one's, in the type and on the device to be tested. Returns the output."""
        mask = None if self.mask is None else self.mask.to(x.device)
        leaves = {"input": x, **dict(layer.named_parameters())}
        for name, tensor in leaves.items():
            tensor.requires_grad_(name not in frozen)
        with recorded_passes() as passes:
            actual = call(layer, x, self.pooling, mask)
            # Plain PyTorch keeps no winners. It is compared in float64, where tied orientations have equal gradients.
            winner = _saved_winner(actual) if passes and not isinstance(layer, UNSTEERED) else None
            actual.backward(self.upstream.to(x.device, x.dtype))
        tolerance = tolerance_of(passes, x.dtype, x.device)
        assert actual.dtype == x.dtype
        assert_near(actual, self.result, tolerance, floor=FLOOR)
        with torch.no_grad():
            assert_near(call(layer, x, self.pooling, mask), self.result, tolerance, floor=FLOOR)
            gate = layer(x).cpu() > 0 if self.pooling == "relu" else None
        expected = self.gradients(winner, gate, tolerance)
        for name, tensor in leaves.items():
            if name in frozen:
                assert tensor.grad is None
            else:
                assert_near(tensor.grad, expected[name], tolerance, f"the gradient of {name}", floor=FLOOR)
        return actual


def _saved_winner(result):
    node = result.grad_fn
    while not hasattr(node, "saved_tensors"):  # a tensor subclass adds a view
        node = node.next_functions[0][0]
    return node.saved_tensors[0].cpu()


class Comparison:
    """Checks one case in any number of types and passes, against a reference that it computes once."""

    def __init__(self, case):
        self._case, self._expected = case, {}

    def __call__(self, dtype=torch.float64, passes="", where="cpu"):
        case, half = self._case, dtype.itemsize == 2
        if half not in self._expected:
            rounding = [_exact_in_both_half_types] if half else []
            layer = case.build()
            self._expected[half] = Expected(layer, torch.randn(case.shape), case.pooling, case.mask, *rounding)
        expected = self._expected[half]
        layer, x = copy.deepcopy(expected.layer).to(where, dtype), expected.x.detach().to(where, dtype, copy=True)
        if case.channels_last:
            x = x.contiguous(memory_format=torch.channels_last_3d)
        with choose.forcing(passes or case.path) if passes or case.path else nullcontext():
            expected.check(layer, x, case.frozen)


def compare(case, dtype=torch.float64, where="cpu"):
    Comparison(case)(dtype, where=where)
