"""`make_equivariant` returns an equivariant model, or raises and names the module."""

import copy
import io
import os
import random
import warnings

import pytest
import torch
import torch.nn.functional as F
from monai.networks import nets
from torch import nn

from lri_cuda import GLRIConv3d, SLRIConv3d, SSEConv3d, convert, make_equivariant
from lri_cuda._networks.resampling import UpsampledConv3d
from tests.networks.test_make_equivariant import STOCK, assert_turns
from tests.support.cases import assert_near

pytestmark = pytest.mark.filterwarnings("error:make_equivariant could not")


class Then(nn.Module):
    """A convolution, and then any code."""

    def __init__(self, code, **more):
        super().__init__()
        self.conv, self.code = nn.Conv3d(1, 2, 3, padding=1), code
        for name, value in more.items():
            setattr(self, name, value)

    def forward(self, x, *others):
        return self.code(self, self.conv(x), *others)


class Standardised(nn.Conv3d):
    def forward(self, x):
        return F.conv3d(x, self.weight - self.weight.mean(), self.bias)


class Logarithm(nn.Sequential):
    def forward(self, x):
        return super().forward(x.log())


class Pooling(nn.Module):
    def __init__(self):
        super().__init__()
        self.down, self.join = nn.Conv3d(1, 2, 3, padding=1), nn.Conv3d(4, 2, 3, padding=1)

    def forward(self, x):
        skip = self.down(x)
        low = F.avg_pool3d(F.max_pool3d(skip, 2), kernel_size=3, stride=2, padding=1, count_include_pad=False)
        return self.join(torch.cat([F.interpolate(low, size=skip.shape[2:]), skip], 1))


def after_a_conv(*modules):
    return nn.Sequential(nn.Conv3d(1, 2, 3, padding=1), *modules)


MENDED = {
    "MedNeXt": lambda: nets.MedNeXt(3, 4, blocks_down=(1, 1), blocks_up=(1, 1), blocks_bottleneck=1, kernel_size=3),
    "BasicUNet": STOCK["BasicUNet"],
    "functions in a forward": Pooling,
}


@pytest.mark.parametrize("name", MENDED)
def test_code_in_a_forward_is_mended(name):
    original, file = MENDED[name](), io.BytesIO()
    model, x = make_equivariant(original), torch.randn(1, 1, *((16, 20, 24) if name == "MedNeXt" else (33, 34, 39)))
    assert_turns(model, x)
    assert model(x).shape == original.eval()(x).shape
    torch.save(model, file)
    file.seek(0)
    for twin in (torch.load(file, weights_only=False), copy.deepcopy(model)):
        assert torch.equal(twin(x), model(x))
    with pytest.warns(UserWarning, match="isn't equivariant"):
        unmended = make_equivariant(original, strict=False)
    assert list(unmended.state_dict()) == list(model.state_dict())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore::DeprecationWarning")
@pytest.mark.parametrize("name", ["MedNeXt", "functions in a forward"])
def test_a_mended_model_compiles_exports_and_traces(name):
    model, x = make_equivariant(MENDED[name]()).eval(), torch.randn(1, 1, *[8 if name == "MedNeXt" else 15] * 3)
    twins = [torch.compile(model, backend="aot_eager", fullgraph=True), torch.export.export(model, (x,)).module()]
    for twin in (*twins, torch.jit.trace(model, x), torch.fx.symbolic_trace(model)):
        assert_near(twin(x), model(x), 1e-4)


REFUSED = {
    "a flattened map": (
        lambda: after_a_conv(nn.Flatten(), nn.Linear(2 * 32**3, 2)),
        "1: this Flatten .*AdaptiveAvgPool3d",
    ),
    "a profile along D": (lambda: after_a_conv(nn.AdaptiveAvgPool3d((None, 1, 1))), "1: .*same output size"),
    "a weight for each voxel": (lambda: after_a_conv(nn.LayerNorm([32] * 3)), "1: .*GroupNorm"),
    "a position embedding at 0": (
        lambda: nn.Sequential(Then(lambda own, x: x + own.places, places=nn.Parameter(torch.zeros(32, 32, 32)))),
        "0: this Then is the first",
    ),
    "slicing before a mean": (lambda: Then(lambda own, x: x[..., ::2, ::2, ::2].mean((2, 3, 4)) + 1e3), "the model"),
    "slicing on odd sides": (
        lambda: Then(lambda own, x: x[..., *(slice(side // 2 * 2) for side in x.shape[2:])]),
        "on 31 × 31 × 31 voxels, though not on 32 × 32 × 32",
    ),
    "a frozen convolution": (
        lambda: after_a_conv(nn.Conv3d(2, 2, 3).requires_grad_(False)),
        r"1: .*requires_grad_\(True\)",
    ),
    "a lazy convolution": (lambda: nn.Sequential(nn.LazyConv3d(2, 3)), "0: .*Pass example_input"),
    "a forward of its own": (lambda: after_a_conv(Standardised(2, 2, 3)), "1: .*Use a plain nn.Conv3d"),
    "a wrapper that reads weights": (
        lambda: nn.Sequential(Then(lambda own, x: F.conv3d(x[:, :1], own.conv.weight))),
        "0: the copy fails here, with AttributeError",
    ),
    "an even kernel, padded on one side": (lambda: nn.Conv3d(1, 2, 4, padding="same"), "Give it an odd size"),
    "three kinds of axes": (lambda: nn.Conv3d(1, 2, (3, 5, 7)), "4 half turns"),
    "ResNet's shortcut A": (
        lambda: nets.ResNet("basic", [1] * 4, [4, 8, 8, 8], n_input_channels=1, shortcut_type="A"),
        "layer2.0: its forward",
    ),
    "a second argument": (nets.VoxelMorph, "ran on no cube .*Pass example_input"),
    "the meta device": (lambda: after_a_conv().to("meta"), "meta device"),
}


@pytest.mark.parametrize("name", REFUSED)
@pytest.mark.filterwarnings("ignore:Using padding='same'")
def test_what_cannot_be_mended_is_refused(name):
    build, message = REFUSED[name]
    with pytest.raises(ValueError, match=f"(?s){message}.*strict=False"):
        make_equivariant(build())
    with pytest.warns(UserWarning, match="could not mend"):
        make_equivariant(build(), strict=False)


@pytest.mark.filterwarnings("ignore:monai")
def test_a_field_that_must_turn_as_vectors_is_refused():
    with pytest.raises(ValueError, match="this Warp is the first"):
        make_equivariant(nets.VoxelMorph(), example_input=(torch.zeros(1, 1, 16, 16, 16),) * 2)


def test_a_fault_is_seen_through_a_stack_in_which_the_input_fades():
    fading = [module for _ in range(30) for module in (nn.Conv3d(2, 2, 1), nn.Tanh())]
    with pytest.raises(ValueError, match="0: this Then"):
        make_equivariant(nn.Sequential(Then(lambda own, x: x.roll(1, 2)), *fading))


def test_the_users_own_size_decides_and_other_sizes_get_a_warning():
    with pytest.warns(UserWarning, match="on 7 × 7 × 7 voxels, though not on 8 × 8 × 8"):
        make_equivariant(REFUSED["slicing on odd sides"][0](), example_input=torch.zeros(1, 1, 8, 8, 8))


def test_reflections_are_checked_with_mirrors():
    handed = after_a_conv(SLRIConv3d(2, 2, 5))
    make_equivariant(handed)
    with pytest.raises(ValueError, match="1: this SLRIConv3d"):
        make_equivariant(handed, mirrors=True)


ACCEPTED = {
    "a change of the input in place": (lambda: nn.Sequential(nn.LeakyReLU(inplace=True), after_a_conv()), None),
    "a logarithm of the input": (lambda: Logarithm(after_a_conv()), None),
    "a lazy convolution": (
        lambda: nn.Sequential(nn.LazyConv3d(2, 3), nn.LazyBatchNorm3d()),
        torch.zeros(1, 3, 6, 6, 6),
    ),
    "channels last": (lambda: Then(lambda own, x: x.movedim(1, 4)), None),
    "several arguments": (
        lambda: Then(lambda own, x, mask, time, name: x * mask * time.view(-1, 1, 1, 1, 1)),
        (torch.zeros(2, 1, 6, 6, 6), torch.rand(2, 1, 6, 6, 6) > 0.5, torch.ones(2), "text"),
    ),
    "half precision": (lambda: after_a_conv().bfloat16(), torch.zeros(1, 1, 6, 6, 6).bfloat16()),
    "a layer of ours": (lambda: after_a_conv(SSEConv3d(2, 3, 3, 2)), None),
}


@pytest.mark.parametrize("name", ACCEPTED)
def test_no_false_alarm(name):
    build, example = ACCEPTED[name]
    assert any(isinstance(module, SLRIConv3d) for module in make_equivariant(build(), example_input=example).modules())


def test_a_large_example_is_checked_on_fewer_voxels():
    sides = []
    make_equivariant(
        Then(lambda own, x: sides.append(x.shape[2:]) or x), example_input=torch.empty(()).expand(2, 1, 192, 160, 80)
    )
    assert {tuple(sorted(each)) for each in sides} == {(48, 64, 64), (47, 63, 63)}


def test_an_example_that_the_original_refuses_is_named():
    with pytest.raises(ValueError, match=r"can't run on example_input: .*channels"):
        make_equivariant(after_a_conv(), example_input=torch.zeros(1, 3, 8, 8, 8))


def test_a_fixed_symmetric_filter_stays():
    original = after_a_conv(nn.Conv3d(2, 2, 3, 2, groups=2, bias=False).requires_grad_(False))
    original[1].weight[:] = torch.einsum("d,h,w->dhw", *[torch.tensor([1.0, 2, 1])] * 3)
    model = make_equivariant(original)
    assert torch.equal(model[1].weight, original[1].weight)
    assert_turns(model, torch.randn(1, 1, 6, 7, 8))


def test_the_check_leaves_flags_and_random_state_alone(monkeypatch):
    flags = torch.backends, torch.backends.cudnn.conv, torch.backends.cuda.matmul, torch.backends.mkldnn.conv
    original = after_a_conv()
    monkeypatch.setattr(torch.backends, "fp32_precision", "ieee")
    before, draws = [each.fp32_precision for each in flags], []
    for side in (6, 9):
        torch.manual_seed(1)
        with torch.autocast("cpu"):
            make_equivariant(original, example_input=torch.zeros(1, 1, side, side, side))
        draws.append(torch.rand(1))
    assert [each.fp32_precision for each in flags] == before
    assert draws[0] == draws[1]
    torch.backends.fp32_precision = "tf32"
    assert torch.backends.cuda.matmul.fp32_precision == "tf32"  # it still inherits


TINY = {
    "reflected": (lambda: nn.Conv3d(1, 1, 3, 2, 1, padding_mode="reflect"), 2),
    "pointwise and reflected": (lambda: nn.Conv3d(1, 1, 1, 3, 1, padding_mode="reflect"), 3),
    "mean": (lambda: nn.AvgPool3d(3, 3, 1), 3),
    "mean of two windows": (lambda: nn.AvgPool3d(4, 3, 2), 4),
    "dilated maximum": (lambda: nn.MaxPool3d(2, 3, 1, 2), 3),
}


@pytest.mark.parametrize("name", TINY)
def test_the_smallest_inputs_that_the_original_takes(name):
    build, side = TINY[name]
    original = build().double()
    model = make_equivariant(original)
    for grid in ((side,) * 3, (side, side + 1, 9)):
        x = torch.randn(2, 1, *grid, dtype=torch.float64)
        assert model(x).shape == original(x).shape
        assert model(x).isfinite().all()
        assert_turns(model, x, 1e-12)


@pytest.mark.parametrize("transposed", [(3, 1, 0), (3, 2, 0), (3, 2, 1), (6, 2, 0), (2, 1, 0)])
def test_a_transposed_convolution_leaves_a_plane_where_it_was(transposed):
    original, x = nn.ConvTranspose3d(1, 1, *transposed, bias=False), torch.zeros(1, 1, 20, 20, 20)
    nn.init.ones_(original.weight)
    x[:, :, 4], model = 1, make_equivariant(original, GLRIConv3d)
    for parameter in model.parameters():
        nn.init.ones_(parameter)
    profiles = [each(x)[0, 0, :, 10, 10].detach() for each in (original, model)]
    places = [float((each * torch.arange(len(each))).sum() / each.sum()) for each in profiles]
    assert places[1] == pytest.approx(places[0], abs=1e-4)
    if transposed[1] == 1:
        assert torch.equal(profiles[0] > 0, profiles[1] > 0)


@pytest.mark.parametrize("transposed", [(3, 1, 0), (3, 2, 1)])
def test_what_was_trained_with_a_stretched_map_stays_so(transposed):
    original, x = nn.ConvTranspose3d(2, 3, *transposed), torch.randn(1, 2, 5, 5, 5)
    state = nn.Conv3d(2, 3, 1).state_dict()  # with version 1 and these keys, as release 0.2.0 stored it
    expected = F.interpolate(F.conv3d(x, *state.values()), original(x).shape[2:], mode="trilinear")
    first, second = make_equivariant(original), make_equivariant(original)
    assert isinstance(first, UpsampledConv3d)
    first.load_state_dict(state)
    second.load_state_dict(first.state_dict())
    assert torch.equal(second(x), expected)


@pytest.mark.parametrize("layer", [SLRIConv3d, GLRIConv3d, SSEConv3d])
@pytest.mark.parametrize("head", [lambda: nn.Conv3d(2, 3, 3), lambda: nn.ConvTranspose3d(2, 3, 3)])
def test_a_head_keeps_its_chosen_start_and_still_learns(layer, head):
    original, x = after_a_conv(head()), torch.randn(1, 1, 6, 6, 6)
    nn.init.zeros_(original[1].weight)
    original[1].bias.data = torch.tensor([-4.6, 0, 2])
    model = make_equivariant(original, layer)
    assert_near(model(x), original(x), 1e-4 if layer is SSEConv3d else 0)
    model(x).sum().backward()
    assert next(model[1].parameters()).grad.any()


@pytest.mark.slow
def test_one_compiled_graph_serves_all_sizes():
    original = nn.Sequential(nn.Conv3d(1, 2, 3, 2, 1), nn.MaxPool3d(3, 2, 1), nn.ConvTranspose3d(2, 2, 3, 2, 1))
    model, graphs = make_equivariant(original), []
    compiled = torch.compile(
        model, backend=lambda graph, _: graphs.append(graph) or graph, dynamic=True, fullgraph=True
    )
    for side in range(20, 26):
        x = torch.randn(1, 1, side, side + 7, side + 10)
        assert_near(compiled(x), model(x), 1e-5)
    assert len(graphs) == 1


def random_module(rng):
    size, stride, dilation = rng.randint(1, 4), rng.randint(1, 3), rng.choice([1, 1, 2])
    padding, ceil = rng.randint(0, size // 2), rng.random() < 0.3
    mode = rng.choice(["zeros", "zeros", "reflect", "replicate", "circular"])
    return rng.choice(
        [
            lambda: nn.Conv3d(2, 2, size, stride, rng.randint(0, 2), dilation, padding_mode=mode),
            lambda: nn.ConvTranspose3d(2, 2, size, stride, padding, rng.randrange(stride), dilation=dilation),
            lambda: nn.MaxPool3d(size, stride, padding, dilation, ceil_mode=ceil),
            lambda: nn.AvgPool3d(size, stride, padding, ceil, rng.random() < 0.5),
            lambda: nn.Upsample(scale_factor=rng.choice([0.5, 1.5, 2]), mode=rng.choice(["nearest", "trilinear"])),
            lambda: nn.AdaptiveMaxPool3d(rng.randint(2, 5)),
        ]
    )()


@pytest.mark.filterwarnings("ignore:make_equivariant could not", "ignore:max_degree")
def test_random_networks_run_and_turn_wherever_their_originals_run():
    checked = 0
    for seed in range(int(os.environ.get("LRI_CUDA_FUZZ", 60))):
        rng = random.Random(seed)
        original = nn.Sequential(nn.Conv3d(1, 2, 1), *(random_module(rng) for _ in range(rng.randint(1, 3)))).double()
        volumes = [torch.randn(1, 1, *(rng.randint(2, 8) for _ in range(3)), dtype=torch.float64) for _ in range(4)]
        model = None
        for x in volumes:
            try:
                expected = original(x)
            except RuntimeError:
                continue
            if expected.isfinite().all():
                model = model or make_equivariant(original, example_input=x)
                output = model(x).detach()
                assert output.shape == expected.shape, seed
                for axes in ((2, 3), (3, 4)):
                    assert_near(model(x.rot90(1, axes)), output.rot90(1, axes), 1e-10, f"seed {seed}")
                checked += 1
    assert checked > 100


def test_convert_still_samples_as_conv3d_without_a_further_warning():
    with pytest.warns(UserWarning, match="convert could not"):
        model = convert(nn.Conv3d(1, 2, 3, 2, 1))
    with warnings.catch_warnings(action="error"):
        model(torch.randn(1, 1, 4, 4, 4))
    assert model.centered is False
