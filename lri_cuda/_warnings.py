"""Warnings that a process should see once, however many calls cause them."""

from __future__ import annotations

import warnings

import torch

_warned: set[str] = set()


def warn_once(message: str) -> None:
    if not torch.compiler.is_dynamo_compiling() and message not in _warned:  # a warning can't be traced
        warnings.warn(message, UserWarning, stacklevel=2)
        _warned.add(message)
