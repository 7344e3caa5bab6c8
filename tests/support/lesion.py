"""A real CT's lesion, as MONAI's loaders give it."""

import torch

from tests.support.comparison import Expected


def lesion(data):
    """[1, 1, D, H, W] in Hounsfield units, as a MetaTensor."""
    from monai import transforms

    image, mask = (data / "sarcoma" / f"STS_019_CT_{name}.nii.gz" for name in ("image", "mask"))
    keys = ["image", "mask"]
    load = transforms.Compose(
        [
            transforms.LoadImaged(keys, ensure_channel_first=True),
            transforms.CropForegroundd(keys, "mask", margin=2),
            transforms.CenterSpatialCropd(keys, 32),
        ]
    )
    return load({"image": image, "mask": mask})["image"][None]


def expected_on(scan, layer):
    return Expected(layer, torch.tensor(scan.detach().cpu().numpy()))
