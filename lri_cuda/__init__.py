"""3D convolutions for PyTorch whose response doesn't depend on how a local pattern is rotated."""

from importlib import import_module as _import_module
from types import ModuleType as _ModuleType

from lri_cuda import functional
from lri_cuda._geometry.ball import Ball
from lri_cuda._layers import GLRIConv3d, GRIPool3d, SLRIConv3d, SRIPool3d, SSBConv3d, SSEConv3d
from lri_cuda._networks import convert, make_equivariant, to_standard_ops
from lri_cuda._networks.initial_values import init_network
from lri_cuda._networks.sliding import sliding_window_inference
from lri_cuda._paths.switch import allow_fused_half
from lri_cuda._version import __version__

__all__ = [
    "Ball",
    "GLRIConv3d",
    "GRIPool3d",
    "SLRIConv3d",
    "SRIPool3d",
    "SSBConv3d",
    "SSEConv3d",
    "__version__",
    "allow_fused_half",
    "convert",
    "functional",
    "init_network",
    "make_equivariant",
    "sliding_window_inference",
    "to_standard_ops",
]


def __getattr__(name: str) -> _ModuleType:
    """The other modules load on first use, since some need an extra."""
    if name in ("datasets", "models", "nnunet", "plot", "scans", "testing"):
        return _import_module(f"lri_cuda.{name}")
    raise AttributeError(f"module 'lri_cuda' has no attribute {name!r}")
