"""The mixed path's matrix products on CUDA. They are PyTorch's, so they follow the user's precision settings.

csrc/cuda/mixed/plan.h has the layouts. Each product names its output, which also keeps autocast away from it.
"""

from __future__ import annotations

import torch
from torch import Tensor

_MIX, _INPUT_GRADIENT, _WHOLE_GRADIENT, _WEIGHT_GRADIENT = range(4)


def _slab(tensor: Tensor, first: tuple[int, ...], size: tuple[int, ...]) -> Tensor:
    shape, strides = tensor.shape, tensor.stride()
    offset = first[0] * strides[0] + first[1] * strides[2] + first[2] * strides[3] + first[3] * strides[4]
    return tensor.as_strided((size[0], shape[1], *size[1:]), strides, int(tensor.storage_offset()) + offset)


@torch.no_grad()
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
    memory, matrix_at, maps_at = workspace.view(x.dtype), matrix_at // x.itemsize, maps_at // x.itemsize

    def matrix(count: int) -> Tensor:  # for each group, or the only group's for each sample
        return memory.as_strided((count, channels, columns), (channels * columns * (groups > 1), columns, 1), matrix_at)

    def maps(count: int) -> Tensor:
        rows = groups * samples * voxels // count
        return memory.as_strided((count, rows, columns), (rows * columns, columns, 1), maps_at)

    def by_group(slab: Tensor) -> Tensor:  # [group, sample, D, H, W, channel]
        return slab.unflatten(1, (groups, channels)).permute(1, 0, 3, 4, 5, 2)

    if product == _MIX and groups == 1:
        torch.bmm(_slab(x, first, size).flatten(2).mT, matrix(samples), out=maps(samples))
    elif product == _MIX:
        torch.bmm(by_group(_slab(x, first, size)).flatten(1, 4), matrix(groups), out=maps(groups))
    elif product == _WEIGHT_GRADIENT:
        # One long sum for all samples, which cuBLAS cuts into parts and adds in a fixed order.
        torch.bmm(by_group(_slab(x, first, size)).flatten(1, 4).mT, maps(groups), out=matrix(groups))
    elif groups == 1 and size[2:] == x.shape[3:]:  # whole planes are a matrix as they lie
        target = _slab(grad_x, first, size).flatten(2)
        torch.baddbmm(target, matrix(samples), maps(samples).mT, beta=int(product == _INPUT_GRADIENT), out=target)
    else:
        target, part = by_group(_slab(grad_x, first, size)), x.new_empty(groups, channels, samples * voxels)
        part = torch.bmm(matrix(groups), maps(groups).mT, out=part).mT.view(target.shape)
        target.add_(part) if product == _INPUT_GRADIENT else target.copy_(part)
