"""Sets, for a while, the precision in which PyTorch multiplies float32."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any

import torch


@contextlib.contextmanager
def float32_as(precision: str, *backends: Any) -> Iterator[None]:
    """`precision` is "ieee" or "tf32". Only `fp32_precision` is touched: the older flags raise once it has been set."""
    before = [backend.fp32_precision for backend in backends]
    try:
        for backend in backends:
            backend.fp32_precision = precision
        yield
    finally:
        for backend, value in zip(backends, before, strict=True):
            backend.fp32_precision = "none"  # so that a value which was inherited stays so
            if backend.fp32_precision != value:
                backend.fp32_precision = value


def without_tf32() -> contextlib.AbstractContextManager[None]:
    """TF32 rounds the sums of cuDNN and cuBLAS to three digits, which no comparison in float32 would pass."""
    backends: Any = torch.backends
    return float32_as("ieee", backends.cudnn.conv, backends.cuda.matmul, backends.mkldnn.conv, backends.mkldnn.matmul)
