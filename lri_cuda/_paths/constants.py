"""A pass's constant tables on one device. They live as long as a planned call uses them."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Hashable

import numpy as np
import torch

from lri_cuda import _torch_private as private
from lri_cuda._paths.apart import run_apart
from lri_cuda._paths.extension import native
from lri_cuda._paths.passes import Pass, Table
from lri_cuda._paths.problem import Problem


def upload(table: Table, location: torch.device) -> torch.Tensor:
    array, dtype = table
    return torch.from_numpy(np.ascontiguousarray(array)).to(dtype).to(location)


class Constants:
    def __init__(self, tables: Callable[[], dict[str, Table]], location: torch.device) -> None:
        self.tensors = {name: upload(table, location) for name, table in tables().items()}
        self._location, self._streams = location, set[int]()

    @property
    def nbytes(self) -> int:
        return sum(tensor.nbytes for tensor in self.tensors.values())

    def current_stream(self) -> int:
        """The stream's handle. The tables' memory isn't reused while that stream, or any graph, may read them."""
        handle = private.current_stream(self._location.index)
        if torch.cuda.is_current_stream_capturing():
            _captured.add(self)
        elif handle not in self._streams:
            for tensor in self.tensors.values():
                tensor.record_stream(torch.cuda.current_stream())
            self._streams.add(handle)
        return handle


_shared: weakref.WeakValueDictionary[Hashable, Constants] = weakref.WeakValueDictionary()
_captured: set[Constants] = set()


def _on_gpu(tables: Callable[[], dict[str, Table]], location: torch.device) -> Constants:
    # The copies block, so they are complete for every stream.
    return run_apart(lambda: Constants(tables, location), location, "uploads its tables")


def constants_for(chosen: Pass, problem: Problem) -> Constants:
    def tables() -> dict[str, Table]:
        # For each winner's code, the index of its rotation in the order that users see.
        order = problem.rotations.order
        return chosen.tables(problem) | {"orientations": (order[native.winner_orientations(len(order))], torch.int64)}

    filters = problem.config.kind, problem.geometry, problem.pair_shape, problem.table_dtype
    key = chosen.family, chosen.name, filters, chosen.tables_key(problem), problem.location
    found = _shared.get(key)
    if found is None:
        found = _shared[key] = (_on_gpu if problem.location.type == "cuda" else Constants)(tables, problem.location)
    return found
