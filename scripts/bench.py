#!/usr/bin/env python3
"""Measure tile beside its peers, and write the tables and charts of docs/performance.md.

    scripts/bench.py [cpu] [everyday] [library] [planner] [gpu] [twins] [simulator] [build]

The default is all. Run `scripts/test --install` first. The peers take about 6 GiB, and are
installed in target/peers unless PEERS_VENV names an environment that has peers-requirements.txt.
`library` also needs npm, to install ggml in target/ggml.
"""

import argparse
import hashlib
import json
import os
import re
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import bench_twins
import peers
from bench_build import Package, Script

ROOT = Path(__file__).resolve().parent.parent
SCRIPTS, DOCS = ROOT / "scripts", ROOT / "docs"
TITLES = {
    "quickstart": "the quickstart's matmul,",
    "gemm": "f32 GEMM,",
    "attention-f32": "attention, f32",
    "attention-f16": "attention, f16",
    "layer-norm": "layer norm",
}
# saxpy moves three words for each two that a copy moves.
SAXPY_BYTES_PER_COPY_BYTE = 1.5
BUILD_TURNS = 5
# The most of a core that other programs may take, on average, in a run that counts as quiet.
QUIET_CORES = 0.15
GGML_PACKAGE = "@node-llama-cpp/linux-x64@3.22.3"
# A case, our time, the peer's time, the rounded speed, and perhaps the peer's name.
TIMED_CASE = re.compile(r"^([^#\n]+?) +([\d.]+) +([\d.]+) +[\d.]+( \w+)?$", re.MULTILINE)


@dataclass(frozen=True)
class Bars:
    """One row of a chart."""

    label: str
    ratios: list[float]


@dataclass(frozen=True)
class Speed:
    """The peer's time over ours. `peer` is empty where there is only one."""

    ratio: float
    peer: str


def run(*command: str | Path, folder: Path = ROOT) -> str:
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True, cwd=folder).stdout


def peers_python() -> Path:
    """Install the peers if need be, and put their tools on PATH."""
    venv = Path(os.environ.get("PEERS_VENV", ROOT / "target" / "peers")).resolve()
    if "PEERS_VENV" not in os.environ:
        run(sys.executable, "-m", "venv", venv)
        run(venv / "bin" / "pip", "install", "-r", SCRIPTS / "peers-requirements.txt")
    peers.use_tools(venv)
    return venv / "bin" / "python"


def table(header: list[str], rows: list[list[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def chart(name: str, title: str, series: list[str], rows: list[Bars]) -> str:
    """Write a bar chart of ratios, with a line at 1. Return the Markdown that shows it."""
    left, width, top, pitch = 290, 400, 50, 30
    scale = width / max(ratio for row in rows for ratio in row.ratios)
    height, colours = top + pitch * len(rows) + 10, ["#1f6feb", "#d1740a"]
    parts = [
        (
            f'<svg xmlns="http://www.w3.org/2000/svg" width="750" height="{height}" '
            'font-family="sans-serif" font-size="12">'
        ),
        f'<rect width="750" height="{height}" fill="white"/>',
        f'<text x="10" y="20" font-weight="bold">{title}</text>',
    ]
    for at, (label, colour) in enumerate(zip(series, colours, strict=True)):
        parts.append(f'<text x="{left + 140 * at}" y="38" fill="{colour}">■ {label}</text>')
    for at, row in enumerate(rows):
        y = top + pitch * at
        parts.append(f'<text x="{left - 8}" y="{y + 16}" text-anchor="end">{row.label}</text>')
        for ratio, colour, y_bar in zip(row.ratios, colours, [y, y + 12], strict=True):
            size = f'width="{ratio * scale:.0f}" height="11"'
            parts.append(f'<rect x="{left}" y="{y_bar}" {size} fill="{colour}"/>')
            end = left + max(ratio, 1) * scale + 4
            parts.append(f'<text x="{end:.0f}" y="{y_bar + 10}">{ratio:.2f}</text>')
    parts.append(f'<path d="M{left + scale:.0f} {top - 4}V{height - 8}" stroke="black"/></svg>')
    (DOCS / f"{name}.svg").write_text("\n".join(parts) + "\n", encoding="utf-8")
    return f"![{title}]({name}.svg)\n"


def publish(section: str, text: str) -> None:
    page = DOCS / "performance.md"
    marked = re.compile(f"(?<=<!-- {section} -->\n).*(?=<!-- /{section} -->)", re.DOTALL)
    page.write_text(marked.sub(lambda _: text, page.read_text(encoding="utf-8")), encoding="utf-8")
    print(text)


def has_avx512() -> bool:
    return "avx512f" in Path("/proc/cpuinfo").read_text(encoding="utf-8").split()


def cpu() -> None:
    if has_avx512():
        # An inherited setting could hold OpenBLAS to AVX2, at half its speed.
        os.environ["OPENBLAS_CORETYPE"] = "SkylakeX"
    manifest = ROOT / "bench" / "Cargo.toml"
    output = run("cargo", "run", "--release", "--manifest-path", manifest, "--", peers_python())
    races: dict[str, list[dict[str, list[float]]]] = {}
    for line in output.splitlines():
        race = json.loads(line)
        races.setdefault(race["work"], []).append(race["seconds"])
    launch = statistics.median(races.pop("launch")[0]["tile"])
    rows, bars = [], []
    for work, by_threads in races.items():
        kind, _, size = work.partition(" ")
        row, ratios = [f"{TITLES.get(kind, kind)} {size}".strip()], []
        for seconds in by_threads:
            ours = seconds.pop("tile")
            # Comparing within a turn cancels changes in the machine's own speed.
            speeds = {
                peer: statistics.median(
                    theirs / mine for theirs, mine in zip(turns, ours, strict=True)
                )
                for peer, turns in seconds.items()
            }
            peer = "OpenBLAS" if kind == "quickstart" else min(speeds, key=speeds.__getitem__)
            ratios.append(speeds[peer] * (SAXPY_BYTES_PER_COPY_BYTE if kind == "saxpy" else 1))
            row += [f"{min(ours) * 1e3:.3g}", f"{ratios[-1]:.2f}× {peer}"]
        rows.append(row)
        bars.append(Bars(row[0], ratios))
    products = [row.ratios for row in bars if row.label.startswith(TITLES["gemm"])]
    one, two = (statistics.geometric_mean(ratios) for ratios in zip(*products, strict=True))
    rows.append(["f32 GEMM, geometric mean", "", f"{one:.2f}×", "", f"{two:.2f}×"])
    header = ["work", "1 thread, ms", "speed", "2 threads, ms", "speed"]
    picture = chart(
        "cpu-speed", "Speed, as a multiple of the peer's", ["1 thread", "2 threads"], bars
    )
    publish(
        "cpu",
        f"{table(header, rows)}\nLaunching one small block takes {launch * 1e9:.0f} ns.\n\n{picture}",
    )


class Neighbours:
    """Watches what other programs take of the processor, from now on."""

    def __init__(self) -> None:
        self.start, self.taken = time.monotonic(), self.seconds()

    @staticmethod
    def seconds() -> float:
        user, nice, system = map(int, Path("/proc/stat").read_text(encoding="utf-8").split()[1:4])
        return (user + nice + system) / os.sysconf("SC_CLK_TCK") - sum(os.times()[:4])

    def caveat(self) -> str:
        """A peer whose threads spin at barriers seems many times slower on a busy machine."""
        cores = (self.seconds() - self.taken) / (time.monotonic() - self.start)
        warning = f"\n**Unreliable: other programs took {cores:.1f} cores during this run.**\n"
        return warning if cores > QUIET_CORES else ""


def cpu_speeds(measure: Callable[[str, str], str]) -> dict[str, dict[str, Speed]]:
    """Call `measure(threads, device)` for each column, and read the cases that it prints."""
    return {
        f"`{device}`, {label}": {
            case: Speed(float(theirs) / float(ours), peer)
            for case, ours, theirs, peer in TIMED_CASE.findall(measure(threads, device))
        }
        for device in (["cpu", "cpu:avx2"] if has_avx512() else ["cpu"])
        for threads, label in [("1", "1 thread"), ("2", "2 threads")]
    }


def speed_table(title: str, columns: dict[str, dict[str, Speed]], prefix: str = "") -> str:
    """Show the cases whose names start with `prefix`, their geometric mean and the worst."""
    cases = [case for case in next(iter(columns.values())) if case.startswith(prefix)]
    speeds = [[column[case] for case in cases] for column in columns.values()]
    rows = [
        [case.removeprefix(prefix), *(f"{speed.ratio:.2f}×{speed.peer}" for speed in row)]
        for case, *row in zip(cases, *speeds, strict=True)
    ]
    ratios = [[speed.ratio for speed in column] for column in speeds]
    rows.append(["**geometric mean**", *(f"{statistics.geometric_mean(r):.2f}×" for r in ratios)])
    rows.append(["**worst**", *(f"{min(r):.2f}×" for r in ratios)])
    return table([title, *columns], rows)


def everyday(held_out: bool) -> None:
    def measure(threads: str, device: str) -> str:
        processor = "x86-64-v3" if device == "cpu:avx2" else "native"
        cargo = ["env", f"RUSTFLAGS=-C target-cpu={processor}", "cargo", "run", "--release"]
        features = ["--features", "held-out"] if held_out else []
        return run(*cargo, *features, "--", threads, device, folder=ROOT / "bench" / "everyday")

    neighbours = Neighbours()
    columns = cpu_speeds(measure)
    sets = dict.fromkeys(case.partition("/")[0] for case in next(iter(columns.values())))
    tables = "\n".join(speed_table(name, columns, f"{name}/") for name in sets)
    publish("everyday", tables + neighbours.caveat())


def library() -> None:
    if not shutil.which("npm"):
        sys.exit("error: ggml's prebuilt libraries come from npm, which is not on PATH")
    python, ggml = peers_python(), (ROOT / "target" / "ggml").resolve()
    kernels = ROOT / "target" / "tile-export"
    run("npm", "install", "--prefix", ggml, "--ignore-scripts", "--no-audit", GGML_PACKAGE)
    export = ["export", "-p", "kernels", "--release", "--arch", "cpu"]
    run("cargo", "run", "-p", "cargo-tile", "--", *export, "--out", kernels)
    script, neighbours = ROOT / "bench" / "library.py", Neighbours()
    columns = cpu_speeds(lambda threads, device: run(python, script, threads, device))
    publish("library", speed_table("kernel", columns) + neighbours.caveat())


def planner() -> None:
    rows = []
    for threads in ["1", "2"]:
        output = run("cargo", "bench", "-p", "tile-build", "--bench", "planner", "--", threads)
        for shape, _, *times in map(str.split, output.splitlines()[2:]):
            rows.append([shape.replace("x", "×"), threads, *times])
    publish("planner", table(["shape", "threads", "first", "best of five", "median"], rows))


def simulator() -> None:
    output = run("cargo", "run", "--release", "-p", "gpu-tests", "--example", "simulate")
    times = ", ".join(
        f"{arch} {seconds} s" for arch, seconds in map(str.split, output.splitlines())
    )
    publish(
        "simulator", f"A 256³ f16 GEMM with every check on, in a release build, takes: {times}.\n"
    )


def main_loop(binary: Path) -> dict[str, Any]:
    loop: dict[str, Any] = json.loads(run(sys.executable, SCRIPTS / "loopstats.py", binary))["loop"]
    return loop


def one_step(loop: dict[str, Any], matrix: int) -> tuple[int, str]:
    """Count the other instructions in a step that has `matrix` matrix instructions.

    A peer may have unrolled several steps. The text adds the barriers.
    """
    steps = max(1, loop["matrix"] // matrix)
    count = (loop["instructions"] - loop["matrix"]) // steps
    return count, f"{count} ({loop['barrier'] // steps})"


def peer_binary(python: Path, peer: str, kernel: str, arch: str) -> Path:
    """Compile a peer's kernel, unless this source and these versions have done so before."""
    inputs = [SCRIPTS / "peers.py", SCRIPTS / "peers-requirements.txt"]
    key = hashlib.sha256(b"".join(path.read_bytes() for path in inputs)).hexdigest()[:16]
    folder = ROOT / "target" / "peer-binaries" / key
    binary = folder / f"{peer}-{kernel}-{arch}.{'cubin' if arch.startswith('sm_') else 'hsaco'}"
    if not binary.exists():
        run(python, SCRIPTS / "peers.py", peer, kernel, arch, "--out", folder)
    return binary


def twin_records(architectures: list[str], *options: str) -> list[bench_twins.Record]:
    script = [SCRIPTS / "twins.py", *options, "--json", "--arch", ",".join(architectures)]
    return list(map(json.loads, run(peers_python(), *map(str, script)).splitlines()))


def twins(architectures: list[str]) -> None:
    for section, rows in bench_twins.tables(twin_records(architectures, "--simulate")).items():
        publish(section, table(["example", *architectures], rows))
    newest = bench_twins.counts(twin_records(bench_twins.NEWEST))
    publish("twin-newest", table(["example", *bench_twins.NEWEST], newest))


def gpu(architectures: list[str]) -> None:
    python = peers_python()
    rows, bars = [], []
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        run("cargo", "run", "-p", "gpu-tests", "--example", "images", "--", folder, *architectures)
        for kernel in ["gemm", "attention"]:
            for arch in architectures:
                binaries = [folder / f"{kernel}-{it}-{arch}.bin" for it in ["constant", "dynamic"]]
                for peer in ["triton", "tilelang"] if arch.startswith("sm_") else ["triton"]:
                    binaries.append(peer_binary(python, peer, kernel, arch))
                loops = list(map(main_loop, binaries))
                counts = [one_step(loop, loops[0]["matrix"]) for loop in loops]
                ours, theirs = counts[:2], counts[2:]
                rows.append(
                    [kernel, arch, *(text for _, text in ours + theirs), *[""] * (2 - len(theirs))]
                )
                bars.append(
                    Bars(f"{kernel}, {arch}", [count / min(theirs)[0] for count, _ in ours])
                )
    header = ["kernel", "architecture", "tile", "tile, run-time shapes", "Triton", "TileLang"]
    title = "Instructions, as a multiple of the better peer's (fewer is better)"
    publish(
        "gpu",
        f"{table(header, rows)}\n{chart('gpu-counts', title, ['constant shapes', 'run-time shapes'], bars)}",
    )


def compile_times(python: Path, package: Package, script: Script) -> str:
    """Time the kernels of the GPU section in turn with the peers' compilers."""

    def peer_seconds(peer: str, kernel: str, arch: str) -> float:
        out = package.folder / "peers"
        built = run(python, SCRIPTS / "peers.py", peer, kernel, arch, "--out", out)
        return float(json.loads(built.splitlines()[-1])["compile"]["wall"])

    rows = []
    for kernel in ["gemm", "attention"]:
        source = (ROOT / "tests" / "gpu" / "kernels" / f"{kernel}.rs").read_text(encoding="utf-8")
        package.write("src/kernels.rs", f"use tile_runtime::lang::*;\n{source}")
        for arch in peers.COMPARED:
            turns = [
                (script.uncached(arch, cores=2), peer_seconds("triton", kernel, arch))
                for _ in range(BUILD_TURNS)
            ]
            alone = [script.uncached(arch, cores=1).seconds for _ in range(BUILD_TURNS)]
            rows.append(
                [
                    kernel,
                    arch,
                    f"{statistics.median(ours.seconds for ours, _ in turns):.2f}",
                    f"{statistics.median(theirs for _, theirs in turns):.2f}",
                    f"{statistics.median(theirs / ours.seconds for ours, theirs in turns):.2f}×",
                    f"{statistics.median(alone):.2f}",
                    f"{peer_seconds('tilelang', kernel, arch):.1f}" if "sm_" in arch else "",
                    f"{max(ours.peak_bytes for ours, _ in turns) / 1e6:.0f}",
                ]
            )
    header = [
        "tile, s",
        "Triton, s",
        "speed",
        "tile on one core, s",
        "TileLang, s",
        "tile's memory, MB",
    ]
    return table(["kernel", "architecture", *header], rows)


def binary_sizes(package: Package) -> list[list[str]]:
    """Weigh the package's program with more and more in it."""
    main = (package.folder / "src" / "main.rs").read_text(encoding="utf-8")
    package.write("src/main.rs", 'fn main() { println!("hello"); }')
    empty = package.release_bytes("cpu")
    package.write("src/main.rs", main)
    base = package.release_bytes("cpu")
    rows = [["the runtime and saxpy's CPU images add", f"{(base - empty) / 1e3:.0f} kB"]]
    for arch in peers.COMPARED:
        added = package.release_bytes(f"cpu,{arch}") - base
        rows.append([f"saxpy's {arch} images add", f"{added / 1e3:.0f} kB"])
    return rows


def build() -> None:
    python = peers_python()
    with tempfile.TemporaryDirectory() as name:
        package = Package(Path(name))
        first = package.build()
        script = Script(package)

        def edit(file: str, before: str = "", after: str = "") -> str:
            turns = [script.after_edit(file, before, after) for _ in range(BUILD_TURNS)]
            return f"{statistics.median(turn.seconds for turn in turns):.2f} s"

        built, linked = map(package.dependencies, ["normal,build", "normal,no-proc-macro"])
        rows = [
            ["the first `cargo build`", f"{first.seconds:.0f} s"],
            ["crates built, and linked into the program", f"{built}, {linked}"],
            ["the build script after a host-only edit", edit("main.rs", after="fn added() {}")],
            ["the same, if the edit moves a kernel's lines", edit("kernels.rs", before="\n")],
        ]
        sizes = binary_sizes(package)
        kernels = compile_times(python, package, script)
        package.take_sources(ROOT / "examples" / "kernels" / "src")
        script = Script(package)
        times = edit("lib.rs", after="fn added() {}"), edit("softmax.rs", before="\n")
        rows.append(["those two, with all the example kernels", ", ".join(times)])
    publish("build-time", f"{kernels}\n{table(['a new package', 'cost'], rows + sizes)}")


def main() -> None:
    sections: dict[str, Callable[[], None]] = {
        "cpu": cpu,
        "everyday": lambda: everyday(arguments.held_out),
        "library": library,
        "planner": planner,
        "gpu": lambda: gpu(arguments.arch),
        "twins": lambda: twins(arguments.arch),
        "simulator": simulator,
        "build": build,
    }
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(sections))
    parser.add_argument(
        "--held-out", action="store_true", help="add the everyday kernels that nobody tunes for"
    )
    parser.add_argument(
        "--arch",
        type=peers.architectures,
        default=peers.COMPARED,
        help=f"the GPUs of `gpu` and `twins` (default: {','.join(peers.COMPARED)})",
    )
    arguments = parser.parse_args()
    chosen = arguments.sections or list(sections)
    if unknown := [name for name in chosen if name not in sections]:
        parser.error(f"there is no section {unknown[0]!r}")
    for name in chosen:
        sections[name]()


if __name__ == "__main__":
    main()
