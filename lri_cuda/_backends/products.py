"""The mixed path's matrix products on CUDA. They are PyTorch's, so they follow the user's precision settings.

csrc/cuda/mixed/plan.h has the layouts. Each product names its output, which also keeps autocast away from it.
A small layer takes longer in Python than on the GPU, so each operand is made by a single `as_strided` where it can be.
"""

from __future__ import annotations

import torch
from torch import Tensor

_MIX, _INPUT_GRADIENT, _WHOLE_GRADIENT, _WEIGHT_GRADIENT = range(4)
_BLOCK = 16  # filters


def multiply(
    groups: int,
    product: int,
    first: tuple[int, ...],
    size: tuple[int, ...],
    x: Tensor,
    grad_x: Tensor,
    workspace: Tensor,
    matrix_at: int,
    maps_at: int,
    columns: int,
) -> None:
    """One product for the slab of `size` samples and voxels at `first`. Places in the workspace are in bytes."""
    samples, voxels, channels = size[0], size[1] * size[2] * size[3], x.shape[1] // groups
    tensor = x.detach() if product in (_MIX, _WEIGHT_GRADIENT) else grad_x
    memory, (sample, channel, *steps) = workspace.view(x.dtype), tensor.stride()
    at = (
        int(tensor.storage_offset())
        + first[0] * sample
        + first[1] * steps[0]
        + first[2] * steps[1]
        + first[3] * steps[2]
    )

    # Without groups, a slab whose voxels are evenly spaced is a matrix for each sample, as it lies.
    as_it_lies = groups == 1 and steps[1] == size[3] * steps[2] and steps[0] == size[2] * steps[1]
    # But the weights' gradient is one long sum for all samples, which cuBLAS cuts up and adds in a fixed order.
    as_it_lies &= product != _WEIGHT_GRADIENT
    count, rows = (samples, voxels) if as_it_lies else (groups, samples * voxels)
    matrix_strides = (channels * columns * (groups > 1), columns, 1)
    matrix = memory.as_strided((count, channels, columns), matrix_strides, matrix_at // x.itemsize)
    maps = memory.as_strided((count, rows, columns), (rows * columns, columns, 1), maps_at // x.itemsize)

    if as_it_lies and product == _MIX:
        torch.bmm(tensor.as_strided((samples, voxels, channels), (sample, steps[2], channel), at), matrix, out=maps)
    elif as_it_lies:
        target = tensor.as_strided((samples, channels, voxels), (sample, channel, steps[2]), at)
        torch.baddbmm(target, matrix, maps.mT, beta=int(product == _INPUT_GRADIENT), out=target)
    else:
        slab = tensor.as_strided((groups, channels, *size), (channels * channel, channel, sample, *steps), at)
        if product == _MIX:
            torch.bmm(slab.flatten(2).mT, matrix, out=maps)
        elif product == _WEIGHT_GRADIENT:
            torch.bmm(slab.flatten(2), maps, out=matrix)
        else:
            part = torch.bmm(matrix, maps.mT, out=x.new_empty(groups, channels, rows)).view(slab.shape)
            slab.add_(part) if product == _INPUT_GRADIENT else slab.copy_(part)


def scale(
    product: int,
    first: tuple[int, ...],
    size: tuple[int, ...],
    x: Tensor,
    grad_x: Tensor,
    workspace: Tensor,
    matrix_at: int,
    maps_at: int,
    columns: int,
) -> None:
    """`multiply` for a depthwise layer, whose maps are multiples of their filter's own channel."""
    channels, voxels, memory = x.shape[1], size[0] * size[1] * size[2] * size[3], workspace.view(x.dtype)
    blocks = -(-channels // _BLOCK)
    matrix = memory.narrow(0, matrix_at // x.itemsize, columns).view(blocks, -1, _BLOCK)
    maps = memory.narrow(0, maps_at // x.itemsize, voxels * columns).view(voxels, blocks, -1, _BLOCK)
    tensor = x.detach() if product in (_MIX, _WEIGHT_GRADIENT) else grad_x
    slab = tensor.movedim(1, 4)[tuple(slice(at, at + count) for at, count in zip(first, size, strict=True))]
    own = (x.new_zeros if channels % _BLOCK else x.new_empty)(voxels, blocks, 1, _BLOCK)
    used = own.view(*size, -1)[..., :channels]
    if product in (_MIX, _WEIGHT_GRADIENT):
        used.copy_(slab)
        torch.mul(own, matrix, out=maps) if product == _MIX else torch.sum(maps * own, 0, out=matrix)
    else:  # the last use of the maps
        torch.sum(maps.mul_(matrix), 2, keepdim=True, out=own)
        slab.add_(used) if product == _INPUT_GRADIENT else slab.copy_(used)
