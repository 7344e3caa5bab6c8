"""The equations of "Local Rotation Invariance in 3D CNNs" (Andrearczyk et al.) in plain PyTorch.

Read it beside the paper: `tables` is sections 2.3 and 2.6, and `operators` sections 2.4 and 2.5. It stores the
map of every orientation, and shares no code with `lri_cuda`.
"""

from python_ref.operators import g_responses, global_ri, local_ri, pad, pooled, s_responses, ssb, sse, turned_taps
from python_ref.tables import ball_basis, basis, real_tables, rotation_set, steering

__all__ = [
    "ball_basis",
    "basis",
    "g_responses",
    "global_ri",
    "local_ri",
    "pad",
    "pooled",
    "real_tables",
    "rotation_set",
    "s_responses",
    "ssb",
    "sse",
    "steering",
    "turned_taps",
]
