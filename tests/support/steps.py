"""One training step of a layer."""

import torch


def with_gradients(layer, x, upstream=None):
    x = x.detach().requires_grad_()
    output = layer(x)
    return output, *torch.autograd.grad(
        output, [x, *layer.parameters()], output.detach().cos() if upstream is None else upstream
    )
