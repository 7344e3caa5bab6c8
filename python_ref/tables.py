"""Complex spherical harmonics on a grid, Wigner D matrices and the paper's rotation sets, in float64."""

from __future__ import annotations

import math

import torch
from torch import Tensor


def indices(max_degree: int) -> list[tuple[int, int]]:
    """The pairs (n, m), in the order j = n² + n + m."""
    return [(n, m) for n in range(max_degree + 1) for m in range(-n, n + 1)]


def harmonic(n: int, m: int, points: Tensor) -> Tensor:
    """Y_{n,m} = A_n^m P_{n,m}(cos θ) e^{imφ}, with conj(Y_{n,m}) = (-1)^m Y_{n,-m}, at points [..., 3]."""
    if m < 0:
        return (-1) ** m * harmonic(n, -m, points).conj()
    radius = points.norm(dim=-1)
    x, y, z = (points / radius.clamp(min=1e-300)[..., None]).unbind(-1)
    # Rodrigues' formula: derivative n + m of (z² - 1)^n. The factor sin^m θ · e^{imφ} is (x + iy)^m.
    derivative = torch.zeros_like(z)
    for k in range((n + m + 1) // 2, n + 1):
        derivative += (-1) ** (n - k) * float(math.comb(n, k) * math.perm(2 * k, n + m)) * z ** (2 * k - n - m)
    norm = math.sqrt((2 * n + 1) / (4 * math.pi) * math.factorial(n - m) / math.factorial(n + m))
    value = (-1) ** m * norm / (2**n * math.factorial(n)) * derivative * torch.complex(x, y) ** m
    return value if n == 0 else value * (radius > 0)


def basis(size: tuple[int, ...], max_degree: int) -> Tensor:
    """[harmonics, knots, *size]: a triangular radial profile at each whole radius, times each harmonic."""
    axes = [torch.arange(side, dtype=torch.float64) - (side - 1) / 2 for side in size]
    points = torch.stack(torch.meshgrid(*axes, indexing="ij"), dim=-1)
    radius = points.square().sum(-1).sqrt()
    hats = torch.stack([(1 - (radius - q).abs()).clamp(min=0) for q in range(math.ceil(radius.max()) + 1)])
    filters = []
    for n, m in indices(max_degree):
        y = harmonic(n, m, points)
        # Above degree 0 each shell loses its mean, so that a flat region excites degree 0 alone.
        mean = (hats * y).sum((1, 2, 3), keepdim=True) / hats.sum((1, 2, 3), keepdim=True).clamp(min=1e-300)
        filters.append(hats * (y - mean * (n > 0)))
    return math.sqrt(4 * math.pi / math.prod(size)) * torch.stack(filters)


def _cubic(t: Tensor) -> Tensor:
    """Keys' cubic convolution kernel with a = -1/2, which is Catmull-Rom's."""
    t, a = t.abs(), -0.5
    near, far = (a + 2) * t**3 - (a + 3) * t**2 + 1, a * (t**3 - 5 * t**2 + 8 * t - 4)
    return torch.where(t <= 1, near, far * (t < 2))


def ball_basis(radius: float, spacing: tuple[float, ...], knots: int, max_degree: int) -> Tensor:
    """[harmonics, knots, *size]: each tap is the integral of the continuous filter against its voxel's cubic kernel.

    The integral is the midpoint rule over the whole cube around the ball, with no use of symmetry.
    """
    nodes, spreads = [], []
    for step in spacing:
        reach = math.ceil(radius / step) + 1
        cells = 2 * max(32, 4 * reach + 2, 4 * knots)
        node = (torch.arange(cells, dtype=torch.float64) + 0.5) * (2 * radius / cells) - radius
        nodes.append(node)
        spreads.append(_cubic(node[:, None] / step - torch.arange(-reach, reach + 1)) * (2 * radius / cells))

    def integral(values: Tensor) -> Tensor:
        for spread in spreads:
            values = torch.tensordot(values, spread.to(values.dtype), dims=([1], [0]))
        return values

    unit = radius / knots
    points = torch.stack(torch.meshgrid(*nodes, indexing="ij"), dim=-1)
    hats = torch.stack([(1 - (points.norm(dim=-1) / unit - q).abs()).clamp(min=0) for q in range(knots)])
    shells, filters = integral(hats), []
    for n, m in indices(max_degree):
        taps = integral(hats * harmonic(n, m, points))
        if n > 0:
            taps -= shells * taps.sum((1, 2, 3), keepdim=True) / shells.sum((1, 2, 3), keepdim=True)
            taps[0] = 0  # the filter would jump at its centre
        filters.append(taps)
    return math.sqrt(4 * math.pi / (4 / 3 * math.pi * knots**3)) * torch.stack(filters) / unit**3


def _euler(alpha: float, beta: float, gamma: float) -> Tensor:
    """Rz(α)·Ry(β)·Rz(γ)."""

    def about(axis: int, angle: float) -> Tensor:
        i, j = (axis + 1) % 3, (axis + 2) % 3
        matrix = torch.eye(3, dtype=torch.float64)
        matrix[i, i] = matrix[j, j] = math.cos(angle)
        matrix[j, i], matrix[i, j] = math.sin(angle), -math.sin(angle)
        return matrix

    return about(2, alpha) @ about(1, beta) @ about(2, gamma)


def rotation_set(count: int) -> Tensor:
    """[count, 3, 3] for 1, 4, 24 or 72: points (α, β) of an octahedron, each with values of γ."""
    quarter = math.pi / 2
    poles = [(0.0, 0.0), (0.0, math.pi)]
    vertices = poles + [(k * quarter, quarter) for k in range(4)]
    edges = [(k * quarter, beta * quarter) for k in range(4) for beta in (0.5, 1.5)]
    edges += [((k + 0.5) * quarter, quarter) for k in range(4)]
    points, turns = {1: (poles[:1], 1), 4: (poles, 2), 24: (vertices, 4), 72: (vertices + edges, 4)}[count]
    return torch.stack([_euler(*point, 2 * math.pi * k / turns) for point in points for k in range(turns)])


def wigner_d(n: int, rotations: Tensor) -> Tensor:
    """[M, 2n + 1, 2n + 1]: Y_{n,m}(R⁻¹p) = Σ_m' D[m', m] · Y_{n,m'}(p), by Wigner's sum."""
    r = rotations.double()
    beta = torch.atan2(torch.hypot(r[:, 0, 2], r[:, 1, 2]), r[:, 2, 2])
    # α + γ is well defined near β = 0, and α - γ near β = π. Each is used where it is.
    alpha = torch.atan2(r[:, 1, 2], r[:, 0, 2])
    total = torch.atan2(r[:, 1, 0] - r[:, 0, 1], r[:, 0, 0] + r[:, 1, 1])
    difference = torch.atan2(-r[:, 1, 0] - r[:, 0, 1], r[:, 1, 1] - r[:, 0, 0])
    gamma = torch.where(r[:, 2, 2] >= 0, total - alpha, alpha - difference)
    cos, sin, f = torch.cos(beta / 2), torch.sin(beta / 2), math.factorial
    matrix = torch.zeros(len(r), 2 * n + 1, 2 * n + 1, dtype=torch.complex128)
    for row in range(-n, n + 1):
        for m in range(-n, n + 1):
            small = torch.zeros_like(beta)
            for s in range(max(0, m - row), min(n + m, n - row) + 1):
                weight = math.sqrt(f(n + row) * f(n - row) * f(n + m) * f(n - m))
                weight /= (-1) ** (row - m + s) * f(n + m - s) * f(s) * f(row - m + s) * f(n - row - s)
                small += weight * cos ** (2 * n + m - row - 2 * s) * sin ** (row - m + 2 * s)
            matrix[:, row + n, m + n] = torch.exp(-1j * (row * alpha + m * gamma)) * small
    return matrix


def steering(rotations: Tensor, max_degree: int) -> Tensor:
    """[M, harmonics, harmonics]: the Wigner matrices of all degrees, down the diagonal.

    A reflection is -R for a rotation R, and Y_{n,m}(-p) = (-1)^n Y_{n,m}(p).
    """
    sign = rotations.double().det().sign()[:, None, None]
    blocks = [sign**n * wigner_d(n, sign * rotations) for n in range(max_degree + 1)]
    return torch.stack([torch.block_diag(*(block[i] for block in blocks)) for i in range(len(rotations))])


def _wigner_3j(a: int, b: int, c: int, m: int, k: int) -> float:
    """(a b c; m k -m-k), by Racah's sum."""
    f = math.factorial
    total = sum(
        (-1) ** t / (f(t) * f(c - b + t + m) * f(c - a + t - k) * f(a + b - c - t) * f(a - t - m) * f(b - t + k))
        for t in range(max(0, b - c - m, a - c + k), min(a + b - c, a - m, b + k) + 1)
    )
    square = f(a + b - c) * f(a - b + c) * f(b + c - a) / f(a + b + c + 1)
    square *= f(a + m) * f(a - m) * f(b + k) * f(b - k) * f(c + m + k) * f(c - m - k)
    return (-1.0) ** (a - b + m + k) * math.sqrt(square) * total


def gaunt(a: int, b: int, c: int, m: int, k: int) -> float:
    """∫ Y_{a,m} Y_{b,k} Y_{c,-m-k} over the sphere. With any other third order, the integral is zero."""
    scale = math.sqrt((2 * a + 1) * (2 * b + 1) * (2 * c + 1) / (4 * math.pi))
    return scale * _wigner_3j(a, b, c, 0, 0) * _wigner_3j(a, b, c, m, k)


def to_complex(max_degree: int) -> Tensor:
    """U, such that C = U·c. Every real c gives C_n[-m] = (-1)^m conj(C_n[m]), which makes the filter real."""
    pairs = indices(max_degree)
    matrix = torch.zeros(len(pairs), len(pairs), dtype=torch.complex128)
    for j, (n, m) in enumerate(pairs):
        plus, minus = n * n + n + abs(m), n * n + n - abs(m)
        if m == 0:
            matrix[j, j] = 1
        else:
            phase = (1 if m > 0 else -1j) / math.sqrt(2)  # the cosine, or the sine
            matrix[[plus, minus], j] = matrix.new_tensor([(-1) ** m * phase, phase.conjugate()])
    return matrix


def real_basis(basis: Tensor) -> Tensor:
    """The same basis for real harmonics. With `real_steering`, it gives the same operators in real arithmetic."""
    return torch.einsum("kj,k...->j...", to_complex(math.isqrt(len(basis)) - 1), basis).real.contiguous()


def real_steering(rotations: Tensor, max_degree: int) -> Tensor:
    """The steering matrices for real harmonics."""
    u = to_complex(max_degree)
    return (u.mH @ steering(rotations, max_degree) @ u).real.contiguous()
