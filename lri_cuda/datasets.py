"""The paper's synthetic textures, right-angle augmentation, and a folder of scans."""

from __future__ import annotations

import numpy as np
import torch
from scipy import ndimage
from scipy.spatial.transform import Rotation
from torch import Tensor
from torch.utils.data import TensorDataset

from lri_cuda import _validate
from lri_cuda._geometry.rotations import right_angles
from lri_cuda._scans.learning.dataset import ScanFolder
from lri_cuda._scans.learning.preprocessing import Preprocessing
from lri_cuda._turning import turn_exactly

__all__ = ["Preprocessing", "ScanFolder", "random_right_angles", "synthetic_textures"]

_SIDE, _BOX = 32, 7


def _patterns() -> np.ndarray:
    segment, cross = patterns = np.zeros((2, _BOX, _BOX, _BOX), dtype=np.float32)
    segment[2:4, 2:4, :] = 1
    cross[2:4, 2:4, 1:6] = cross[2:4, 1:5, 2:4] = 1
    return patterns


def _texture(rng: np.random.Generator, segment_share: float) -> np.ndarray:
    count = int(rng.uniform(0.1, 0.5) * _SIDE**3 / _BOX**3)
    is_cross = rng.random(count) >= segment_share
    rotations = Rotation.from_euler("ZYZ", rng.uniform(0, 2 * np.pi, (count, 3))).as_matrix()
    points = rotations @ (np.indices((_BOX,) * 3).reshape(3, -1) - _BOX // 2) + _BOX // 2
    patterns = _patterns()
    # A margin takes the parts of a box that lie past the border.
    volume = np.zeros((_SIDE + _BOX - 1,) * 3, dtype=np.float32)
    for cross, where, corner in zip(is_cross, points, rng.integers(0, _SIDE, (count, 3)), strict=True):
        box = ndimage.map_coordinates(patterns[int(cross)], where, order=1, mode="nearest")
        volume[tuple(slice(start, start + _BOX) for start in corner)] = box.reshape((_BOX,) * 3)
    return volume[(slice(_BOX // 2, _BOX // 2 + _SIDE),) * 3]


def synthetic_textures(count: int = 1000, seed: int = 0) -> TensorDataset:
    """`count` pairs of a [1, 32, 32, 32] volume and its label, 0 and 1 in turn.

    A volume holds randomly rotated segments and crosses: 30% are segments in class 0, and 70% in class 1.
    Volume i depends on `seed` and i alone, so take another seed for a test set.

    >>> volumes, labels = synthetic_textures(4, seed=1).tensors
    >>> volumes.shape, labels.tolist()
    (torch.Size([4, 1, 32, 32, 32]), [0, 1, 0, 1])
    """
    count, seed = _validate.integer("count", count, 0, 10**6), _validate.integer("seed", seed, 0, 2**63)
    volumes = np.empty((count, 1, _SIDE, _SIDE, _SIDE), dtype=np.float32)
    for index in range(count):
        volumes[index] = _texture(np.random.default_rng([seed, index]), 0.7 if index % 2 else 0.3)
    return TensorDataset(torch.from_numpy(volumes), torch.arange(count) % 2)


def random_right_angles(*batches: Tensor, generator: torch.Generator | None = None) -> tuple[Tensor, ...]:
    """Rotates each sample by one of the 24 rotations by 90°: the same one in each batch, as a mask needs.

    The volumes must be cubes, unless the batches hold a single sample.

    >>> images, masks = random_right_angles(torch.rand(8, 1, 5, 5, 5), torch.ones(8, 1, 5, 5, 5))
    """
    if not batches:
        raise TypeError("random_right_angles needs at least one batch")
    for batch in batches:
        stackable = len(batch) == 1 or len(set(batch.shape[-3:])) == 1
        if batch.dim() < 4 or not stackable or len(batch) != len(batches[0]):
            raise ValueError(f"batches must hold equally many cubic volumes, got shape {list(batch.shape)}")
    picks = right_angles()[torch.randint(24, (len(batches[0]),), generator=generator).numpy()]
    return tuple(torch.stack(list(map(turn_exactly, batch, picks))) if len(batch) else batch for batch in batches)
