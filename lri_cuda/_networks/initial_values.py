import math, os
import torch
from torch import nn
import numpy as np
from lri_cuda._layer_base import Layer
KNOBS = dict(c0=0.6, hi=0.12, gain=0.5, dc=None, centre=1.0, up=1.0, rhi=1.0)
@torch.no_grad()
def init_network(model):
    K = KNOBS
    for m in model.modules():
        if isinstance(m, nn.Conv3d):
            m.weight *= K["up"]
        if not isinstance(m, Layer) or m._kind != "s_lri" or K["gain"] is None: continue
        config = m._config("none")
        m.radial.normal_(); m.coefficients.normal_(std=K["hi"]); m.coefficients[:, 0] = K["c0"]
        m.radial[:, :, 0, 0] *= K["centre"]
        m.radial[:, :, 1:] *= K["rhi"]
        eye = torch.eye(m.radial.shape[3])[:, None, None, :].expand(-1, 1, m.radial.shape[2], -1)
        b = config.record.filters.kernels(eye, config)[:, :, 0].flatten(2)  # knots, harmonics, taps
        if K["dc"] is not None:
            s = b[:, 0].sum(1); s = s / s.norm()
            m.radial[:, :, 0] -= (1 - K["dc"]) * (m.radial[:, :, 0] @ s)[..., None] * s
        k = config.record.filters.kernels(m.radial, config).flatten(2)
        power = (k * m.coefficients[:, :, None]).sum(1).square().sum(1).mean()
        m.radial *= K["gain"] / power.sqrt()
    return model
