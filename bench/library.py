#!/usr/bin/env python3
"""Time the example kernels on the CPU beside PyTorch and ggml, and check every result.

Speed is the better peer's time over ours. `scripts/bench.py library` installs the peers, and

    cargo run -p cargo-tile -- export -p kernels --release --arch cpu

builds the kernels.
"""

import argparse
import ctypes
import os
import statistics
import sys
import time
from pathlib import Path

import torch
import tvm_ffi
from ggml_peer import Ggml
from library_cases import Case, Library, Run

TARGET = Path(__file__).resolve().parent.parent / "target"
TURNS = 5
TURN_SECONDS = 0.06
# Long enough for the last contender's threads to stop polling for work.
PAUSE_SECONDS = 0.02
# PyTorch's own code, oneDNN and MKL each read one of these when they first run.
ONLY_AVX2 = {
    "ATEN_CPU_CAPABILITY": "avx2",
    "ONEDNN_MAX_CPU_ISA": "AVX2",
    "MKL_ENABLE_INSTRUCTIONS": "AVX2",
}
M_TRIM_THRESHOLD, M_MMAP_MAX = -1, -4


def keep_freed_memory() -> None:
    """PyTorch allocates its results. This spares it the page faults."""
    libc = ctypes.CDLL(None)
    libc.mallopt(M_MMAP_MAX, 0)
    libc.mallopt(M_TRIM_THRESHOLD, 2**31 - 1)


def best_seconds(run: Run) -> float:
    times: list[float] = []
    while len(times) < 2 or sum(times) < TURN_SECONDS:
        start = time.perf_counter()
        run()
        times.append(time.perf_counter() - start)
    return min(times)


def race(case: Case, ggml: Ggml) -> dict[str, float]:
    best: dict[str, float] = {}
    for _ in range(TURNS):
        for who, run in {"tile": case.ours, **case.peers}.items():
            ggml.rest()
            time.sleep(PAUSE_SECONDS)
            best[who] = min(best.get(who, float("inf")), best_seconds(run))
    ggml.rest()
    return best


def check(name: str, case: Case) -> None:
    for pair in case.results():
        got, want = (tensor.double().flatten() for tensor in pair)
        agree = (got - want).abs() <= case.tolerance * (want.abs() + want.abs().mean())
        if not agree.all():
            at = int(agree.int().argmin())
            sys.exit(f"error: {name}: element {at} is {float(got[at])}, not {float(want[at])}")


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("threads", nargs="?", type=int, default=1)
    parser.add_argument("device", nargs="?", default="cpu", choices=["cpu", "cpu:avx2"])
    parser.add_argument("filter", nargs="?", default="", help="whole words of a case's name")
    parser.add_argument("--kernels", type=Path, default=TARGET / "tile-export" / "libkernels.so")
    parser.add_argument("--ggml", type=Path, default=TARGET / "ggml", help="npm's prefix")
    chosen = parser.parse_args()
    if chosen.threads < 1:
        parser.error("there must be at least one thread")
    for path in (chosen.kernels, chosen.ggml):
        if not path.exists():
            parser.error(f"{path} is missing: `scripts/bench.py library` makes it")
    return chosen


def main() -> None:
    chosen = arguments()
    only_avx2 = chosen.device == "cpu:avx2"
    os.environ.update(ONLY_AVX2 if only_avx2 else {})
    os.environ.update(TILE_THREADS=str(chosen.threads), TILE_DEVICE=chosen.device)
    keep_freed_memory()
    torch.set_num_threads(chosen.threads)
    ggml = Ggml(chosen.ggml, chosen.threads, only_avx2)
    cases = Library(tvm_ffi.load_module(chosen.kernels), ggml).cases()
    names = [name for name in cases if set(chosen.filter.split()) <= set(name.split())]
    if not names:
        sys.exit(f"error: {chosen.filter!r} matches none of: {', '.join(cases)}")

    builds = f"PyTorch: {torch.backends.cpu.get_cpu_capability()}, ggml: {ggml.build}"
    print(f"# {chosen.device}, threads: {chosen.threads}, {builds}")
    print(f"# {'':20} {'tile, µs':>9} {'peer, µs':>9} speed")
    speeds = []
    for name in names:
        torch.manual_seed(0)
        case = cases[name]()
        times = race(case, ggml)
        check(name, case)
        peer = min(case.peers, key=times.__getitem__)
        speeds.append(times[peer] / times["tile"])
        figures = f"{times['tile'] * 1e6:9.1f} {times[peer] * 1e6:9.1f} {speeds[-1]:5.2f}"
        print(f"{name:22} {figures} {peer}", flush=True)
    print(f"# geometric mean {statistics.geometric_mean(speeds):.2f}, lowest {min(speeds):.2f}")


if __name__ == "__main__":
    main()
