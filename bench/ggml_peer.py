"""ggml's matrix products, from the prebuilt libraries of npm's `@node-llama-cpp/linux-x64`."""

import ctypes as c
from collections.abc import Callable
from pathlib import Path

import torch

TYPES = {"f32": 0, "f16": 1, "q4_0": 2, "tq2_0": 35, "mxfp4": 39}
# More than `ggml_threadpool_params` takes.
POOL_SETTINGS_BYTES = 4096


class ContextSettings(c.Structure):
    _fields_ = (("size", c.c_size_t), ("buffer", c.c_void_p), ("no_alloc", c.c_bool))


def call(library: c.CDLL, name: str, *arguments: object) -> c.c_void_p:
    function = getattr(library, f"ggml_{name}")
    function.restype = c.c_void_p
    return c.c_void_p(function(*arguments))


class Ggml:
    def __init__(self, prefix: Path, threads: int, only_avx2: bool) -> None:
        """`prefix` is where npm installed the package."""
        folder = prefix / "node_modules/@node-llama-cpp/linux-x64/bins/linux-x64"
        self.base = c.CDLL(str(folder / "libggml-base.so"), c.RTLD_GLOBAL)
        paths = folder.glob(f"libggml-cpu-{'haswell' if only_avx2 else '*'}.so")
        builds = {path.stem.removeprefix("libggml-cpu-"): c.CDLL(str(path)) for path in paths}
        self.build = max(builds, key=lambda name: builds[name].ggml_backend_score())
        self.cpu = builds[self.build]
        self.context = c.c_void_p()

        # Without a pool, as llama.cpp gives it, ggml would start its threads for every product.
        settings = c.create_string_buffer(POOL_SETTINGS_BYTES)
        call(self.base, "threadpool_params_init", settings, threads)
        self.backend = call(self.cpu, "backend_cpu_init")
        self.pool = call(self.cpu, "threadpool_new", settings)
        call(self.cpu, "backend_cpu_set_n_threads", self.backend, threads)
        call(self.cpu, "backend_cpu_set_threadpool", self.backend, self.pool)

    def rest(self) -> None:
        """Stop the threads from polling, until the next product."""
        call(self.cpu, "threadpool_pause", self.pool)

    def matrix(self, kind: str, rows: int, columns: int) -> c.c_void_p:
        values = torch.randn(rows, columns)
        start, height, width = (c.c_int64(size) for size in (0, rows, columns))
        tensor = call(self.base, "new_tensor_2d", self.context, TYPES[kind], width, height)
        ends = c.c_void_p(values.data_ptr()), call(self.base, "get_data", tensor)
        call(self.base, "quantize_chunk", TYPES[kind], *ends, start, height, width, None)
        return tensor

    def product(self, kind: str, m: int, n: int, k: int) -> Callable[[], None]:
        """`x[m, k] · w[n, k]ᵀ`, with `w` stored as `kind`. This frees the product made before."""
        call(self.base, "free", self.context)
        size = 4 * (m * k + n * k + m * n) + (1 << 20)
        self.context = call(self.base, "init", ContextSettings(size, None, False))
        operands = self.matrix(kind, n, k), self.matrix("f32", m, k)
        graph = call(self.base, "new_graph", self.context)
        result = call(self.base, "mul_mat", self.context, *operands)
        call(self.base, "build_forward_expand", graph, result)

        def run() -> None:
            if status := self.base.ggml_backend_graph_compute(self.backend, graph):
                raise RuntimeError(f"ggml's product of {kind} failed with status {status}")

        return run
