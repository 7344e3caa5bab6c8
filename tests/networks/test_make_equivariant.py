"""`make_equivariant` makes whole networks equivariant, and nothing is dropped silently."""

import io

import pytest
import torch
from dynamic_network_architectures.architectures.unet import PlainConvUNet, ResidualEncoderUNet
from monai.networks import nets
from torch import nn
from torch.nn.utils import parametrizations, prune

from lri_cuda import Ball, GLRIConv3d, SLRIConv3d, SSBConv3d, SSEConv3d, convert, init_network, make_equivariant
from lri_cuda._turning import outputs_of
from lri_cuda.testing import invariance_report
from tests.support.cases import assert_near

pytestmark = pytest.mark.filterwarnings("error:make_equivariant could not", "error:max_degree")

NNU_NET = {
    "norm_op": nn.InstanceNorm3d,
    "norm_op_kwargs": {"affine": True},
    "nonlin": nn.LeakyReLU,
    "nonlin_kwargs": {"inplace": True},
    "deep_supervision": True,
}
STOCK = {
    "UNet": lambda: nets.UNet(3, 1, 2, (4, 8, 16), (2, 2), num_res_units=1),
    "BasicUNet": lambda: nets.BasicUNet(3, 1, 2, (4, 4, 8, 8, 8, 4)),
    "DynUNet": lambda: nets.DynUNet(3, 1, 2, [3] * 3, [1, 2, 2], [2, 2], filters=(4, 8, 16), res_block=True),
    "SegResNet": lambda: nets.SegResNet(3, 8, 1, 2, blocks_down=(1, 1, 1), blocks_up=(1, 1)),
    "AttentionUnet": lambda: nets.AttentionUnet(3, 1, 2, (4, 8, 16), (2, 2)),
    "VNet": lambda: nets.VNet(3, 1, 2),
    "DenseNet": lambda: nets.DenseNet(3, 1, 2, 8, 4, (1, 1)),
    "ResNet": lambda: nets.ResNet("basic", [1, 1, 1, 1], [4, 8, 8, 16], n_input_channels=1, num_classes=2),
    "PlainConvUNet": lambda: PlainConvUNet(1, 3, (4, 8, 16), nn.Conv3d, 3, (1, 2, 2), 2, 2, 2, **NNU_NET),
    "ResidualEncoderUNet": lambda: ResidualEncoderUNet(1, 3, (4, 8, 16), nn.Conv3d, 3, (1, 2, 2), 1, 2, 1, **NNU_NET),
}


def generators(x):
    """Two quarter turns give all 24."""
    return [x.rot90(1, axes) if x.dim() == 5 else x for axes in ((2, 3), (3, 4))]


def assert_turns(model, x, tolerance=1e-4):
    with torch.no_grad():
        upright = outputs_of(model.eval()(x))
        for index, turned in enumerate(generators(x)):
            for actual, output in zip(outputs_of(model(turned)), upright, strict=True):
                assert output.std() > 0
                assert_near(actual, generators(output)[index], tolerance)


@pytest.mark.parametrize("name", STOCK)
def test_stock_networks_turn_and_keep_their_shapes(name):
    original = STOCK[name]().eval()
    x = torch.randn(1, 1, *{"BasicUNet": (32, 32, 32), "VNet": (16, 16, 16)}.get(name, (16, 24, 20)))
    model = make_equivariant(original, example_input=x)
    for module in model.modules():  # nnU-Net's zeroed ones would hide their branches
        if "Norm" in type(module).__name__ and getattr(module, "weight", None) is not None:
            nn.init.uniform_(module.weight, 0.5, 1.5)
    assert_turns(model, x)
    assert [y.shape for y in outputs_of(model(x))] == [y.shape for y in outputs_of(original(x))]
    assert not any(isinstance(module, nn.ConvTranspose3d) for module in model.modules())
    sum(y.square().mean() for y in outputs_of(model.train()(torch.cat([x, -x])))).backward()
    assert all(m.radial.grad.any() for m in model.modules() if isinstance(m, SLRIConv3d) and m.radial.grad is not None)


WINDOWS = {
    "pointwise": lambda: nn.Conv3d(2, 2, 1, 2),
    "stride 3": lambda: nn.Conv3d(2, 2, 3, 3, 2, dilation=2),
    "maximum": lambda: nn.MaxPool3d(3, 2, 1),
    "mean": lambda: nn.AvgPool3d(4),
    "ceiling": lambda: nn.MaxPool3d(3, 2, 1, ceil_mode=True),
    "ceiling of 3": lambda: nn.AvgPool3d(3, ceil_mode=True),
    "transposed without a stride": lambda: nn.ConvTranspose3d(2, 4, 4, 1, 1),
    "transposed and cut": lambda: nn.ConvTranspose3d(2, 2, 2, 1, 2),
    "transposed and short": lambda: nn.ConvTranspose3d(2, 2, 3, 2, 1),
    "half the size": lambda: nn.Upsample(scale_factor=0.5),
    "half as large again": lambda: nn.Upsample(scale_factor=1.5, mode="trilinear"),
    "a fixed size": lambda: nn.Upsample(size=12),
    "one-sided zeros": lambda: nn.ConstantPad3d((0, 1) * 3, 0.0),
    "transposed": lambda: nn.ConvTranspose3d(2, 4, 4, 3, 1, 2, groups=2, dilation=2),
}


@pytest.mark.parametrize("name", WINDOWS)
def test_each_window_on_any_size(name):
    original = nn.Sequential(nn.Conv3d(2, 2, 1), WINDOWS[name]()).double()
    model = make_equivariant(original)
    for grid in ((8, 9, 10), (11, 6, 7)):
        x = torch.randn(1, 2, *grid, dtype=torch.float64)
        assert model(x).shape == original(x).shape
        if not isinstance(original[1], (nn.Upsample, nn.ConstantPad3d)):  # which can't tell a missing batch
            assert torch.equal(model(x[0]), model(x)[0])
        assert_turns(model, x, 1e-12)


def test_neighbours_are_merged_by_their_mean_or_maximum():
    x = torch.tensor([0.0, 8, 2, 4, 6]).view(1, 1, 1, 1, 5)
    with pytest.warns(UserWarning, match="only the 8 rotations"):
        mean, maximum = (make_equivariant(pool((1, 1, 2))) for pool in (nn.AvgPool3d, nn.MaxPool3d))
    assert mean(x).flatten().tolist() == [4.5, 4]
    assert maximum(x).flatten().tolist() == [8, 6]


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore::DeprecationWarning")
@pytest.mark.slow
def test_a_trace_an_export_and_a_pickle_hold_for_other_sizes():
    model = make_equivariant(nn.Sequential(nn.Conv3d(1, 4, 3, 3, 1), nn.MaxPool3d(2), nn.ConvTranspose3d(4, 2, 2, 2)))
    x, file = torch.randn(1, 1, 22, 22, 22), io.BytesIO()
    torch.save(model, file)
    file.seek(0)
    sides = dict.fromkeys((2, 3, 4), torch.export.Dim.AUTO)
    twins = [torch.jit.trace(model, x), torch.fx.symbolic_trace(model), torch.load(file, weights_only=False)]
    twins += [
        torch.export.export(model, (x,), dynamic_shapes=(sides,)).module(),
        torch.compile(model, backend="aot_eager", fullgraph=True),
    ]
    for other in (x, torch.randn(1, 1, 20, 21, 25)):
        for twin in twins:
            assert_near(twin(other), model(other), 1e-5)


@pytest.mark.parametrize(
    ("layer", "options"),
    [(SLRIConv3d, {"kernel_size": Ball(3.0), "rotations": 72}), (SSEConv3d, {}), (SSBConv3d, {}), (GLRIConv3d, {})],
)
def test_other_layers_and_balls(layer, options):
    original, x = STOCK["DynUNet"]().double(), torch.randn(1, 1, 12, 12, 12, dtype=torch.float64)
    model = make_equivariant(original, layer, **options)
    assert model(x).shape == original(x).shape
    assert type(model.input_block.conv1.conv) is layer
    assert_turns(model, x, 1e-9)


def test_the_report_takes_several_outputs_and_measures_mirrors():
    x = torch.randn(1, 1, 12, 12, 12)
    mirrored = make_equivariant(STOCK["PlainConvUNet"](), mirrors=True)
    report = invariance_report(lambda x: {"maps": mirrored(x), "mean": x.mean()}, x, trials=1)
    assert report.right_angle < 1e-5
    assert report.mirror < 1e-5
    assert "mirrors" in str(report)
    handed = SLRIConv3d(1, 2, 5)
    assert invariance_report(lambda x: [x, handed(x)], x, trials=1).mirror > 0.01


def test_flat_kernels_get_degree_2_and_follow_8_rotations():
    original, x = (
        nets.DynUNet(3, 1, 2, [(1, 3, 3), 3, 3], [1, (1, 2, 2), 2], [(1, 2, 2), 2], filters=(4, 8, 8)),
        torch.randn(1, 1, 4, 8, 12),
    )
    with pytest.warns(UserWarning, match="only the 8 rotations that keep its slice axis, D$"):
        model = make_equivariant(original, example_input=x)
    assert model.input_block.conv1.conv.max_degree == 2
    for turn in (lambda x: x.rot90(1, (3, 4)), lambda x: x.flip(2, 3)):
        assert_near(model(turn(x)), turn(model(x)), 1e-4)


@pytest.mark.parametrize("function", [convert, make_equivariant])
def test_nothing_is_dropped_silently(function):
    convs = [nn.Conv3d(2, 2, 3, padding=1) for _ in range(6)]
    model, seen = nn.Sequential(*convs, convs[0]), []
    convs[0].requires_grad_(False).note = ["mine"]
    convs[1].register_forward_pre_hook(lambda module, args: seen.append("before"))
    convs[1].register_forward_hook(lambda module, args, kwargs, output: seen.append(type(module)), with_kwargs=True)
    convs[1].register_full_backward_hook(lambda *_: seen.append("backward"))
    parametrizations.spectral_norm(convs[2])
    prune.l1_unstructured(convs[3], "weight", 0.5)
    convs[5].weight = convs[4].weight
    with pytest.warns(
        UserWarning, match="(?s)0: it stays frozen.*2: the parametrization of its weight.*3: its L1Unstructured"
    ) as caught:
        new = function(model, **({} if function is convert else {"strict": False}))
    assert len(caught) == 1
    assert new[0] is new[6]
    assert new[4].radial is new[5].radial
    assert new[4].bias is not new[5].bias
    assert not any(p.requires_grad for p in new[0].parameters())
    assert new[0].note == ["mine"]
    seen.clear()  # of the check's own runs
    new(torch.randn(1, 2, 4, 4, 4, requires_grad=True)).sum().backward()
    assert seen == ["before", SLRIConv3d, "backward"]


@pytest.mark.filterwarnings("ignore:convert could not")
@pytest.mark.parametrize("function", [convert, make_equivariant])
def test_a_model_that_holds_its_last_results(function):
    model, x = (
        nets.DynUNet(3, 1, 2, [3] * 4, [1, 2, 2, 2], [2] * 3, filters=(4,) * 4, deep_supervision=True),
        torch.randn(1, 1, 16, 16, 16),
    )
    model(x).sum().backward()
    new = function(model, example_input=x)
    new(x)[:, 1].sum().backward()
    assert new.deep_supervision_heads[0].conv.conv.weight.grad.any()
    assert model.heads[0].grad_fn is not None


def test_bad_arguments_are_refused():
    with pytest.raises(ValueError, match=r"no nn\.Conv3d"):
        make_equivariant(nets.UNet(2, 1, 2, (4, 8), (2,)))
    with pytest.raises(TypeError, match="stride can't be an option"):
        make_equivariant(nn.Conv3d(1, 2, 3), stride=2)
    with pytest.raises(ValueError, match="example_input must be"):
        make_equivariant(nn.Conv3d(1, 2, 3), example_input=torch.zeros(4, 4))


@pytest.mark.parametrize("absolute", [False, True])
@pytest.mark.parametrize(
    ("kind", "channels", "size"), [(SLRIConv3d, 8, 3), (SLRIConv3d, 32, 3), (SLRIConv3d, 8, 5), (GLRIConv3d, 8, 3)]
)
@torch.no_grad()
def test_the_initial_values_keep_their_scale_over_12_layers(kind, channels, size, absolute):
    stack = init_network(
        nn.Sequential(*(kind(channels, channels, size, padding="same", absolute=absolute) for _ in range(12)))
    )
    x = torch.randn(1, channels, 12, 12, 12)
    for layer in stack:
        x = layer(x).relu()
        assert 1 / 3 < x.square().mean().sqrt() < 3


@torch.no_grad()
def test_the_initial_channels_differ_where_the_constructors_are_alike():
    def likeness(layer):
        x = nn.functional.avg_pool3d(torch.randn(1, 16, 20, 20, 20), 3, 1) * torch.linspace(0.1, 3, 18)
        return torch.corrcoef(layer(x)[0].flatten(1)).triu(1).sum() / 120

    assert (
        likeness(init_network(nn.Sequential(SLRIConv3d(16, 16, 3, absolute=False), nn.InstanceNorm3d(16))))
        < 0.1
        < 0.4
        < likeness(SLRIConv3d(16, 16, 3))
    )


@pytest.mark.parametrize(
    ("kind", "options", "norm", "gains"),
    [
        (SSBConv3d, {}, nn.InstanceNorm3d, [0.3, 0.09, 0.09]),
        (SSBConv3d, {"separable": True}, nn.InstanceNorm3d, [0.3]),
        (SSBConv3d, {}, nn.Identity, [1, 1, 1]),
        (SSBConv3d, {"log": False}, nn.InstanceNorm3d, [1, 1, 1]),
        (SSEConv3d, {}, nn.InstanceNorm3d, [1, 1, 1]),
    ],
)
def test_the_logarithmic_bispectrum_starts_smaller_where_there_are_norms(kind, options, norm, gains):
    layer = kind(64, 120, 3, **options)
    before = layer.radial.std((0, 1, 3))
    init_network(nn.Sequential(layer, norm(120)))
    assert (layer.radial.std((0, 1, 3)) / before).tolist() == pytest.approx(gains, rel=0.05)


def test_only_a_head_with_the_default_weights_is_strengthened():
    original = STOCK["SegResNet"]()
    head = original.conv_final[2].conv
    assert torch.equal(make_equivariant(original).conv_final[2].conv.weight, 4 * head.weight)
    nn.init.normal_(head.weight)
    assert torch.equal(make_equivariant(original).conv_final[2].conv.weight, head.weight)
