"""The equations of "Local Rotation Invariance in 3D CNNs" (Andrearczyk et al.) in plain PyTorch.

Read it beside the paper: `tables` is sections 2.3 and 2.6, and `operators` sections 2.4 and 2.5. It stores the
map of every orientation, and shares no code with `lri_cuda`.
"""

# The imports are relative, since a wheel holds this folder under another name.
from .operators import (
    centred,
    g_responses,
    global_ri,
    harmonic_responses,
    local_ri,
    pad,
    pooled,
    s_responses,
    ssb,
    sse,
    turned_taps,
)
from .tables import ball_basis, basis, real_basis, real_steering, rotation_set, steering

__all__ = [
    "ball_basis",
    "basis",
    "centred",
    "g_responses",
    "global_ri",
    "harmonic_responses",
    "local_ri",
    "pad",
    "pooled",
    "real_basis",
    "real_steering",
    "rotation_set",
    "s_responses",
    "ssb",
    "sse",
    "steering",
    "turned_taps",
]
