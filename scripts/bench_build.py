"""Time builds of packages made as a user makes them, in cargo's default profiles."""

import os
import re
import shlex
import shutil
import subprocess
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent


@dataclass(frozen=True)
class Cost:
    """What a command took, its children included."""

    seconds: float
    peak_bytes: int


def cost(command: list[str], folder: Path, env: dict[str, str]) -> Cost:
    with tempfile.TemporaryFile() as log:
        start = time.perf_counter()
        child = subprocess.Popen(command, cwd=folder, env=env, stdout=log, stderr=log)
        _, status, usage = os.wait4(child.pid, 0)
        seconds = time.perf_counter() - start
        child.returncode = os.waitstatus_to_exitcode(status)
        if child.returncode:
            log.seek(0)
            raise SystemExit(
                f"{shlex.join(command)} failed:\n{log.read().decode(errors='replace')}"
            )
    return Cost(seconds, usage.ru_maxrss * 1024)


class Package:
    """The package that `cargo tile new` writes, in `parent`, with nothing built yet."""

    def __init__(self, parent: Path) -> None:
        self.folder = parent / "demo"
        new = ["cargo", "run", "-q", "-p", "cargo-tile", "--", "new", str(self.folder)]
        subprocess.run([*new, "--tile-path", ROOT], cwd=ROOT, check=True)
        self.env = {
            name: value
            for name, value in os.environ.items()
            if not name.startswith(("CARGO_PROFILE", "CARGO_TARGET", "CARGO_INCREMENTAL"))
        }
        self.cargo("fetch")

    def cargo(self, *arguments: str, **settings: str) -> str:
        """Run cargo, and return all that it printed."""
        return subprocess.run(
            ["cargo", *arguments],
            cwd=self.folder,
            env=self.env | settings,
            check=True,
            text=True,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
        ).stdout

    def build(self) -> Cost:
        return cost(["cargo", "build", "--offline"], self.folder, self.env)

    def dependencies(self, edges: str) -> int:
        tree = self.cargo("tree", "-q", "--prefix=none", "--format={p}", f"--edges={edges}")
        return len({tuple(line.split()[:2]) for line in tree.splitlines()}) - 1

    def write(self, file: str, text: str) -> None:
        (self.folder / file).write_text(text, encoding="utf-8")

    def take_sources(self, folder: Path) -> None:
        shutil.rmtree(self.folder / "src")
        shutil.copytree(folder, self.folder / "src", copy_function=shutil.copy)

    def release_bytes(self, arch: str) -> int:
        self.cargo("build", "--release", TILE_ARCH=arch, CARGO_PROFILE_RELEASE_STRIP="true")
        return (self.folder / "target" / "release" / "demo").stat().st_size


class Script:
    """A package's build script, run as cargo runs it but with nothing else in the timing."""

    def __init__(self, package: Package) -> None:
        (package.folder / "Cargo.toml").touch()
        log = package.cargo("build", "-vv")
        found = re.findall(r"Running `(.*/demo-\w+/build-script-build)`", log)
        *settings, self.program = shlex.split(found[-1])
        self.folder = package.folder
        self.env = package.env | dict(setting.split("=", 1) for setting in settings)

    def after_edit(self, file: str, before: str = "", after: str = "") -> Cost:
        """Run it, add text to a source file, and time running it again."""
        cost([self.program], self.folder, self.env)
        path = self.folder / "src" / file
        original = path.read_text(encoding="utf-8")
        path.write_text(before + original + after, encoding="utf-8")
        spent = cost([self.program], self.folder, self.env)
        path.write_text(original, encoding="utf-8")
        return spent

    def uncached(self, arch: str, cores: int) -> Cost:
        """Compile every kernel for `arch`."""
        with tempfile.TemporaryDirectory() as cache:
            settings = {"TILE_ARCH": arch, "TILE_CACHE_DIR": cache, "NUM_JOBS": str(cores)}
            return cost([self.program], self.folder, self.env | settings)
