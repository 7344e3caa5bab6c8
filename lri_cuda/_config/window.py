"""The geometry of a sliding window, which convolutions and poolings share."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple


def _three(value: Any) -> tuple[int, ...]:
    return (value,) * 3 if isinstance(value, int) else tuple(value) * (3 // len(value))


class Window(NamedTuple):
    size: tuple[int, ...]
    stride: tuple[int, ...]
    padding: tuple[int, ...]  # before D, H and W, then after them
    dilation: tuple[int, ...]

    @staticmethod
    def padded(
        size: tuple[int, ...], stride: tuple[int, ...], padding: tuple[int, ...] | str, dilation: tuple[int, ...]
    ) -> Window:
        """With `padding` as Conv3d takes it. As there, "same" puts the extra voxel of an odd total after."""
        if not isinstance(padding, str):
            return Window(size, stride, (*padding, *padding), dilation)
        totals = [d * (k - 1) if padding == "same" else 0 for d, k in zip(dilation, size, strict=True)]
        return Window(size, stride, (*[t // 2 for t in totals], *[t - t // 2 for t in totals]), dilation)

    @staticmethod
    def of(module: Any) -> Window:
        """The window of one of our layers, a Conv3d or a pooling."""
        return Window.given(
            module.kernel_size, module.stride, getattr(module, "padding", 0), getattr(module, "dilation", 1)
        )

    @staticmethod
    def given(size: Any, stride: Any, padding: Any, dilation: Any) -> Window:
        """From arguments in any form that PyTorch takes. A pool's stride is by default its size."""
        padding = padding if isinstance(padding, str) else _three(padding)
        return Window.padded(_three(size), _three(stride or size), padding, _three(dilation))

    def span(self, axis: int) -> int:
        return self.dilation[axis] * (self.size[axis] - 1) + 1

    def travel(self, axis: int, side: int) -> int:
        """How far the window can move along an input of this side. The stride tiles the input if it divides this."""
        return side + self.padding[axis] + self.padding[axis + 3] - self.span(axis)

    def output_grid(self, grid: Sequence[int]) -> tuple[int, ...]:
        for a in range(3):
            if self.travel(a, grid[a]) < 0 or grid[a] < 1:
                raise ValueError(
                    f"input is smaller than the kernel: along {'DHW'[a]} it has {grid[a]} voxels, "
                    f"{self.travel(a, grid[a]) + self.span(a)} with padding, and the kernel spans {self.span(a)}"
                )
        return (*[self.travel(a, grid[a]) // self.stride[a] + 1 for a in range(3)],)

    def first_centre(self, axis: int) -> int:
        """The input voxel at the centre of the first window. Of an even window's two, the first counts."""
        return (self.span(axis) - 1) // 2 - self.padding[axis]
