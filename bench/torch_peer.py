"""Reads lines of "WORK THREADS", and prints the seconds that PyTorch takes for each."""

import sys
import time
from collections.abc import Callable

import torch
from torch.nn import functional


def main() -> None:
    q, k, v = torch.randn(3, 1, 8, 1024, 64)
    halves = [tensor.half() for tensor in (q, k, v)]
    x, y, weight = torch.randn(4096, 4096), torch.zeros(4096, 4096), torch.randn(4096)
    works: dict[str, Callable[[], object]] = {
        "attention-f32": lambda: functional.scaled_dot_product_attention(q, k, v),
        "attention-f16": lambda: functional.scaled_dot_product_attention(*halves),
        "softmax": lambda: torch.softmax(x, 1, out=y),
        "layer-norm": lambda: functional.layer_norm(x, (4096,), weight, weight),
    }
    for line in sys.stdin:
        work, threads = line.split()
        torch.set_num_threads(int(threads))
        start = time.perf_counter()
        works[work]()
        print(time.perf_counter() - start, flush=True)


if __name__ == "__main__":
    main()
