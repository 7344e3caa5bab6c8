"""A real CT's lesion, as MONAI's loaders give it."""

import copy

import torch

from tests.cases import _tied, assert_near, reference, reference_maps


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


def assert_matches_reference(layer, scan):
    exact, x64 = (
        copy.deepcopy(layer).cpu().double(),
        torch.tensor(scan.detach().cpu().numpy()).double().requires_grad_(),
    )
    maps = reference_maps(exact, x64)
    expected = reference(exact, x64, maps=maps)
    upstream = torch.randn_like(expected) * ~_tied(maps.detach().abs())
    assert upstream.count_nonzero() > upstream.numel() / 2
    expected.backward(upstream)
    output = layer(scan.requires_grad_())
    output.backward(upstream.to(output.device, output.dtype))
    assert type(output) is type(scan)
    assert_near(output, expected, 2e-5)
    for ours, theirs in zip([scan, *layer.parameters()], [x64, *exact.parameters()], strict=True):
        assert_near(ours.grad, theirs.grad, 2e-5)
    return output
