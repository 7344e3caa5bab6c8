"""The user's switch for the tensor-core kernels."""

from __future__ import annotations

import os

_VARIABLE = "LRI_CUDA_FUSED_HALF"
if os.environ.get(_VARIABLE, "") not in ("", "0", "1"):
    raise ValueError(f"{_VARIABLE} must be 0 or 1, got {os.environ[_VARIABLE]!r}")
allowed = os.environ.get(_VARIABLE) != "0"


class allow_fused_half:
    """Allows or forbids the fused tensor-core kernels for half precision, in all threads.

    They are allowed unless the environment variable `LRI_CUDA_FUSED_HALF` is 0. They round inside the window, so a
    right angle changes their result by the type's rounding error. Without them, those layers take the slower mixed
    kernels. Call it as a function, or use it in a `with` statement to restore the setting afterwards.

    >>> with allow_fused_half(False):
    ...     pass
    """

    def __init__(self, mode: bool) -> None:
        global allowed
        if not isinstance(mode, bool):
            raise TypeError(f"mode must be True or False, got {mode!r}")
        self._before, allowed = allowed, mode

    def __enter__(self) -> None:
        pass

    def __exit__(self, *_: object) -> None:
        global allowed
        allowed = self._before
