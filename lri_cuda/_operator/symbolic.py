"""torch.fx traces with proxies, which have no shapes. So a call of ours goes into its graph as one node."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

from torch.fx import Proxy

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def one_node(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """A saved graph names the function and the named tuples among its arguments, so they keep their modules."""

    @functools.wraps(function)
    def traceable(*arguments: Any, **options: Any) -> Any:
        for value in (*arguments, *options.values()):
            if isinstance(value, Proxy):
                return value.tracer.create_proxy("call_function", traceable, arguments, options)
        return function(*arguments, **options)

    return traceable
