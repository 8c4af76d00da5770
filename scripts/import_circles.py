#!/usr/bin/env python3
"""Fails if sibling modules of a crate import each other, however many steps apart.

A module stands for all that is inside it, and a name counts where it is defined, not where it is
re-exported. A parent and its children may know each other. Unit tests may import anything.

    scripts/import_circles.py [CRATE_FOLDER...]
"""

import re
import sys
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

Module = tuple[str, ...]

# Siblings whose types hold each other, after their crate and their parent.
ALLOWED = {"tile-compiler::ir": {"cpu", "op"}}

NOT_CODE = re.compile(
    r"""//[^\n]*|/\*.*?\*/|\bb?r(\#*)".*?"\1|"(?:\\.|[^"\\])*"|'(?:\\.[^']*|[^'\\])'""", re.DOTALL
)
UNIT_TESTS = re.compile(r"^#\[cfg\(test\)\]\nmod \w+ \{.*?^\}", re.DOTALL | re.MULTILINE)
USE = re.compile(r"\buse\s+([^;<]+);")
PATH = re.compile(r"(?<![\w:$])\w+(?:::\w+)+")


def leaves(tree: str) -> Iterator[tuple[str, Module]]:
    """Each name that a `use` brings in, with its path.

    >>> list(leaves("a::{self, b as c, d::{e, *}}"))
    [('a', ('a',)), ('c', ('a', 'b')), ('e', ('a', 'd', 'e')), ('*', ('a', 'd'))]
    """
    outer: list[Module] = [()]
    for text, end in re.findall(r"([^{},]*)([{},]|$)", tree):
        text, _, alias = text.strip().partition(" as ")
        path = outer[-1] + tuple(re.findall(r"\w+", text))
        if end == "{":
            outer.append(path)
        elif text:
            path = path[:-1] if path[-1] == "self" else path
            yield alias or ("*" if text.endswith("*") else path[-1]), path
        if end == "}":
            outer.pop()


class Crate:
    """The modules of a crate, each with its code."""

    def __init__(self, files: dict[Module, str]) -> None:
        self.code = {at: UNIT_TESTS.sub("", NOT_CODE.sub("", text)) for at, text in files.items()}
        self.uses = {
            at: [leaf for tree in USE.findall(code) for leaf in leaves(tree)]
            for at, code in self.code.items()
        }

    def home(self, at: Module, path: Module, depth: int = 0) -> Module | None:
        """The module that defines what `path` means in `at`, if it is of this crate."""
        for position, name in enumerate(path):
            imported = dict(self.uses[at]).get(name)
            if name in ("crate", "super", "self"):
                at = {"crate": (), "super": at[:-1], "self": at}[name]
            elif (*at, name) in self.code:
                at = (*at, name)
            elif imported and depth < 10:
                return self.home(at, imported + path[position + 1 :], depth + 1)
            elif position == 0:
                return None
            else:
                globs = [self.home(at, glob, depth + 1) for it, glob in self.uses[at] if it == "*"]
                definition = re.compile(rf"\b(fn|struct|enum|type|const|static|trait) {name}\b")
                owners = (it for it in globs if it and definition.search(self.code[it]))
                return next(owners, at)
        return at

    def paths(self, at: Module) -> set[Module]:
        """Every path that a module names."""
        code = USE.sub("", self.code[at])
        paths = {tuple(path.split("::")) for path in PATH.findall(code)}
        for name, path in self.uses[at]:
            words = re.findall(r"(?<![\w.:])\w+", code) if name == "*" else []
            paths |= {path, *((*path, word) for word in words if word != "self")}
        return paths

    def circles(self) -> dict[tuple[Module, ...], list[str]]:
        """Each set of siblings that reach one another, with the imports among them.

        >>> files = {(): "pub use c::C;", ("a",): "use crate::b;", ("b",): "mod d;", ("c",): ""}
        >>> Crate(files | {("b", "d"): "fn f(_: crate::C) {} // crate::a"}).circles()
        {}
        >>> files |= {("b", "d"): "fn f(_: crate::C) {}", ("c",): "use super::{a::A};"}
        >>> list(Crate(files).circles())
        [(('a',), ('b',), ('c',))]
        """
        edges: dict[Module, dict[Module, set[str]]] = defaultdict(lambda: defaultdict(set))
        for at in self.code:
            for path in self.paths(at):
                home = self.home(at, path) or ()
                forks = (n + 1 for n, (a, b) in enumerate(zip(at, home, strict=False)) if a != b)
                if fork := next(forks, None):
                    edges[at[:fork]][home[:fork]].add(f"{'::'.join(at)} uses {'::'.join(path)}")
        reach = {start: set(ends) for start, ends in edges.items()}
        for middle, onward in reach.items():
            for ends in reach.values():
                ends |= onward if middle in ends else set()
        groups = {
            tuple(sorted(it for it in ends if start in reach.get(it, ())))
            for start, ends in reach.items()
        }
        return {
            group: sorted(why for a in group for b in group for why in edges[a].get(b, ()))
            for group in sorted(groups - {()})
        }


def read(source: Path) -> Crate:
    files = {}
    for file in source.rglob("*.rs"):
        parts = file.relative_to(source).with_suffix("").parts
        is_root = parts[-1] == "mod" or parts in (("lib",), ("main",))
        files[parts[:-1] if is_root else parts] = file.read_text(encoding="utf-8")
    return Crate(files)


def main() -> int:
    root = Path(__file__).resolve().parent.parent
    manifests = [*root.glob("*/Cargo.toml"), *root.glob("tests/*/Cargo.toml")]
    found = 0
    for folder in [Path(it) for it in sys.argv[1:]] or sorted(it.parent for it in manifests):
        for group, imports in read(folder / "src").circles().items():
            parent, names = "::".join([folder.name, *group[0][:-1]]), {it[-1] for it in group}
            if not names <= ALLOWED.get(parent, set()):
                found += 1
                print(f"in {parent}, {', '.join(sorted(names))} import each other:")
                print("".join(f"    {line}\n" for line in imports))
    return 1 if found else 0


if __name__ == "__main__":
    sys.exit(main())
