"""The example kernels at sizes that models use, each with its peers and its right result."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
import tvm_ffi
from ggml_peer import Ggml
from torch import Tensor
from torch.nn import functional

Run = Callable[[], object]
F32, F16, BF16 = torch.float32, torch.float16, torch.bfloat16
N = K = 4096
E2M1 = [0, 0.5, 1, 1.5, 2, 3, 4, 6]


@dataclass(frozen=True)
class Case:
    ours: Run
    peers: dict[str, Run]
    # Each result, once `ours` has run, beside what it should be.
    results: Callable[[], list[tuple[Tensor, Tensor]]]
    # The error allowed, as a share of an element's size plus the mean size.
    tolerance: float


def normal(*shape: int, dtype: torch.dtype = F32) -> Tensor:
    return torch.randn(*shape).to(dtype)


def octets(*shape: int) -> Tensor:
    return torch.randint(0, 256, shape, dtype=torch.uint8)


def unpack(packed: Tensor, levels: list[float]) -> Tensor:
    """The level that each lane of each byte stands for, lowest lane first."""
    bits = len(levels).bit_length() - 1
    lanes = packed.int()[..., None] >> torch.arange(0, 8, bits, dtype=torch.int32)
    return torch.tensor(levels, dtype=F32)[lanes & (len(levels) - 1)].flatten(-2)


def widened(function: Callable[..., Tensor], *tensors: Tensor) -> Callable[[], Tensor]:
    """PyTorch on f32 copies, which is its fastest way without f16 arithmetic."""
    return partial(function, *(tensor.float() for tensor in tensors))


@dataclass(frozen=True)
class Library:
    kernels: tvm_ffi.Module
    ggml: Ggml

    def cases(self) -> dict[str, Callable[[], Case]]:
        """Each is made when it is called, as that takes a while."""
        products = [self.linear_gelu, self.int4_gemm, self.mxfp4_gemm, self.bitnet_gemm]
        others = [self.conv2d, self.softmax, self.layer_norm, self.transpose, self.top_k]
        return {
            "gemv f16": self.gemv,
            **{f"{f.__name__} m={m}": partial(f, m) for m in (1, 16, 256) for f in products},
            **{f"attention_{dim} causal": partial(self.attention, dim) for dim in (64, 128)},
            **{f.__name__: f for f in [self.decode_split, *others]},
        }

    def gemv(self) -> Case:
        w, x, y = normal(N, K, dtype=F16), normal(K, dtype=F16), normal(N, dtype=F16)
        ours = partial(self.kernels.gemv, w, x, y)
        peers: dict[str, Run] = {"ggml": self.ggml.product("f16", 1, N, K)}
        return Case(ours, peers, lambda: [(y, w.float() @ x.float())], 2e-3)

    def linear_gelu(self, m: int) -> Case:
        x, w, y = (normal(*shape, dtype=F16) for shape in [(m, K), (N, K), (m, N)])
        bias = normal(N)
        ours = partial(self.kernels.linear_gelu, x, w, bias, y)
        peer = widened(lambda x, w: functional.gelu(functional.linear(x, w, bias)), x, w)
        peers: dict[str, Run] = {"PyTorch": peer, "ggml": self.ggml.product("f16", m, N, K)}
        return Case(ours, peers, lambda: [(y, peer())], 2e-3)

    def int4_gemm(self, m: int) -> Case:
        group = 128
        x, scales, y = (normal(*shape, dtype=F16) for shape in [(m, K), (N, K // group), (m, N)])
        w = octets(N, K // 2)
        weights = unpack(w, [*range(8), *range(-8, 0)]) * scales.repeat_interleave(group, 1)
        want = x.float() @ weights.half().float().T
        ours = partial(self.kernels.int4_gemm, x, w, scales, y, group)
        return Case(ours, {"ggml": self.ggml.product("q4_0", m, N, K)}, lambda: [(y, want)], 2e-3)

    def mxfp4_gemm(self, m: int) -> Case:
        x, w, y = normal(m, K, dtype=BF16), octets(N, K // 2), normal(m, N, dtype=BF16)
        powers = octets(N, K // 32) % 4 + 125
        scales = (powers.float() - 127).exp2().repeat_interleave(32, 1)
        want = x.float() @ (unpack(w, [*E2M1, *(-level for level in E2M1)]) * scales).T
        ours = partial(self.kernels.mxfp4_gemm, x, w, powers.view(torch.float8_e8m0fnu), y)
        return Case(ours, {"ggml": self.ggml.product("mxfp4", m, N, K)}, lambda: [(y, want)], 8e-3)

    def bitnet_gemm(self, m: int) -> Case:
        x, w, y = octets(m, K).view(torch.int8), octets(N, K // 4), octets(m, N).int()
        # No sum reaches 2²⁴, so f32 is exact.
        want = x.float() @ unpack(w, [0, 1, -2, -1]).T
        ours = partial(self.kernels.bitnet_gemm, x, w, y)
        return Case(ours, {"ggml": self.ggml.product("tq2_0", m, N, K)}, lambda: [(y, want)], 0)

    def attention(self, dim: int) -> Case:
        q, k, v, out = (normal(1, 1024, 8, dim, dtype=F16) for _ in range(4))
        ours = partial(getattr(self.kernels, f"attention_{dim}"), q, k, v, out, True)
        attend = partial(functional.scaled_dot_product_attention, is_causal=True)
        peer = widened(attend, *(tensor.transpose(1, 2) for tensor in (q, k, v)))
        return Case(ours, {"PyTorch": peer}, lambda: [(out, peer().transpose(1, 2))], 2e-2)

    def decode_split(self) -> Case:
        q, k, v = (normal(1, 8, rows, 64, dtype=F16) for rows in (4, 4096, 4096))
        lengths = torch.tensor([4096], dtype=torch.uint32)
        parts, logs = normal(1, 8, 2, 4, 64), normal(1, 8, 2, 4)
        ours = partial(self.kernels.decode_split, q, k, v, lengths, parts, logs)
        peer = widened(functional.scaled_dot_product_attention, q, k, v)

        def combined() -> Tensor:
            return (parts * (logs * math.log(2)).softmax(2)[..., None]).sum(2)

        return Case(ours, {"PyTorch": peer}, lambda: [(combined(), peer())], 4e-3)

    def conv2d(self) -> Case:
        shapes = [(4, 56, 56, 64), (3, 3, 64, 128), (4, 56, 56, 128)]
        x, w, y = (normal(*shape, dtype=F16) for shape in shapes)
        filters = w.permute(3, 2, 0, 1).contiguous(memory_format=torch.channels_last)
        ours = partial(self.kernels.conv2d, x, w, y, 1, 1)
        peer = widened(partial(functional.conv2d, padding=1), x.permute(0, 3, 1, 2), filters)
        return Case(ours, {"PyTorch": peer}, lambda: [(y, peer().permute(0, 2, 3, 1))], 2e-3)

    def softmax(self) -> Case:
        x, y, theirs = (normal(512, 4096) for _ in range(3))
        ours, peer = partial(self.kernels.softmax, x, y), partial(torch.softmax, x, 1, out=theirs)
        return Case(ours, {"PyTorch": peer}, lambda: [(y, peer())], 1e-4)

    def layer_norm(self) -> Case:
        x, y, weight, bias = normal(512, 4096), normal(512, 4096), normal(4096), normal(4096)
        ours = partial(self.kernels.layer_norm, x, weight, bias, y, 1e-5)
        peer = partial(functional.layer_norm, x, (4096,), weight, bias, 1e-5)
        return Case(ours, {"PyTorch": peer}, lambda: [(y, peer())], 1e-4)

    def transpose(self) -> Case:
        x, y, theirs = normal(512, 4096), normal(4096, 512), normal(4096, 512)
        ours = partial(self.kernels.transpose, x, y)
        return Case(ours, {"PyTorch": partial(theirs.copy_, x.T)}, lambda: [(y, x.T)], 0)

    def top_k(self) -> Case:
        x, values = normal(4096, 128), normal(4096, 8)
        columns = torch.zeros(4096, 8, dtype=torch.uint32)
        ours = partial(self.kernels.top_k, x, values, columns)
        best, places = (part[:, :8] for part in x.sort(descending=True, stable=True))
        peers: dict[str, Run] = {"PyTorch": partial(x.topk, 8)}
        return Case(ours, peers, lambda: [(values, best), (columns, places)], 0)
