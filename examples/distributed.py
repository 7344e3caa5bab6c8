"""Trains a texture network in several processes, on one machine or many.

    torchrun --standalone --nproc-per-node 2 examples/distributed.py

The layers need nothing special. The first step also checks that the processes together give the gradients of one.
"""

from __future__ import annotations

import copy
import os

import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch.nn.parallel import DistributedDataParallel

from lri_cuda.datasets import synthetic_textures
from lri_cuda.models import texture_network


def main() -> None:
    gpus = torch.cuda.device_count() >= int(os.environ["LOCAL_WORLD_SIZE"])
    device = torch.device(f"cuda:{os.environ['LOCAL_RANK']}" if gpus else "cpu")
    dist.init_process_group("nccl" if gpus else "gloo", device_id=device if gpus else None)
    rank, size = dist.get_rank(), dist.get_world_size()
    volumes, labels = (tensor.to(device) for tensor in synthetic_textures(4 * size).tensors)

    for kind in ("s-lri", "sse-lri", "ssb-lri", "g-lri", "s-ri", "g-ri"):
        model = DistributedDataParallel(texture_network(kind).to(device))
        alone = copy.deepcopy(model.module)
        F.cross_entropy(alone(volumes), labels).backward()
        optimiser = torch.optim.Adam(model.parameters(), 0.01)
        for step in range(5):
            optimiser.zero_grad()
            F.cross_entropy(model(volumes.chunk(size)[rank]), labels.chunk(size)[rank]).backward()
            if step == 0:
                torch.testing.assert_close([p.grad for p in model.parameters()], [p.grad for p in alone.parameters()])
            optimiser.step()
        if rank == 0:
            print(f"{kind}: {size} processes gave the gradients of one")
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
