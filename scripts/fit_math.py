#!/usr/bin/env python3
"""Derives the constants of the compiler's math functions. Needs `pip install mpmath`.

Usage: scripts/fit_math.py > tile-compiler/src/passes/legalize/tables.rs && cargo fmt
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from mpmath import mp  # type: ignore[import-untyped,import-not-found,unused-ignore]

Real = Any
mp.prec = 200
GRID = 600
EXCHANGES = 12
DIGITS = {"single": 24, "double": 53}


@dataclass
class Fit:
    """A polynomial P that minimises the largest weight(t) * |P(t) - target(t)|."""

    name: str
    doc: str
    target: Callable[[Real], Real]
    weight: Callable[[Real], Real]
    # For f32 and for f64: the interval, and the number of coefficients.
    single: tuple[float, float, int]
    double: tuple[float, float, int]


def rounded(value: Real, digits: int) -> Real:
    with mp.workprec(digits):
        return +value


def peaks(errors: list[Real], count: int) -> list[int]:
    """The positions of `count` large errors of alternating sign."""
    found: list[int] = []
    for at, error in enumerate(errors):
        if not found or (error > 0) != (errors[found[-1]] > 0):
            found.append(at)
        elif abs(error) > abs(errors[found[-1]]):
            found[-1] = at
    while len(found) > count:
        found.pop(0 if abs(errors[found[0]]) < abs(errors[found[-1]]) else -1)
    return found


def remez(points: list[Real], values: list[Real], weights: list[Real], terms: int) -> list[Real]:
    """The best polynomial on the points, lowest power first."""
    nodes = [(2 * k + 1) * len(points) // (2 * terms + 2) for k in range(terms + 1)]
    for _ in range(EXCHANGES):
        rows = [
            [points[at] ** power for power in range(terms)] + [(-1) ** k / weights[at]]
            for k, at in enumerate(nodes)
        ]
        solution = list(mp.lu_solve(rows, [values[at] for at in nodes]))[:terms]
        errors = [
            (mp.polyval(solution[::-1], t) - value) * weight
            for t, value, weight in zip(points, values, weights, strict=True)
        ]
        previous, nodes = nodes, peaks(errors, terms + 1)
        if nodes == previous or len(nodes) <= terms:
            break
    return solution


def coefficients(fit: Fit, precision: str) -> list[Real]:
    """Rounds the low coefficients one at a time, so that later ones make up for it."""
    low, high, terms = getattr(fit, precision)
    angles = [mp.pi * (k + 0.5) / GRID for k in range(GRID)]
    points = [low + (high - low) * (1 - mp.cos(angle)) / 2 for angle in angles]
    values = [fit.target(t) for t in points]
    weights = [fit.weight(t) for t in points]
    result: list[Real] = []
    # Dividing by t keeps the errors alternating only if t keeps its sign.
    for _ in range(3 if low >= 0 else 0):
        first = rounded(remez(points, values, weights, terms - len(result))[0], DIGITS[precision])
        result.append(first)
        values = [(value - first) / t for t, value in zip(points, values, strict=True)]
        weights = [weight * t for t, weight in zip(points, weights, strict=True)]
        if len(result) == terms:
            return result
    rest = remez(points, values, weights, terms - len(result))
    return result + [rounded(value, DIGITS[precision]) for value in rest]


def atanh_tail(z: Real, skipped: int) -> Real:
    """The series of 2 atanh(s) / s in z = s², without its first terms, over their power of z."""
    return sum(2 * z**k / (2 * (k + skipped) + 1) for k in range(60))


FITS = [
    Fit(
        "EXP2",
        "`2^t = 1 + t P(t)`, for |t| ≤ 1/2.",
        lambda t: (2**t - 1) / t,
        lambda t: abs(t) / 2**t,
        (-0.5, 0.5, 5),
        (-0.5, 0.5, 11),
    ),
    Fit(
        "EXP",
        "`e^t = 1 + t P(t)`, for |t| ≤ ln(2)/2.",
        lambda t: mp.expm1(t) / t,
        lambda t: abs(t) / mp.exp(t),
        (-0.3466, 0.3466, 5),
        (-0.3466, 0.3466, 11),
    ),
    Fit(
        "EXPM1",
        "`e^t - 1 = t + t² P(t)`, for |t| ≤ ln(2)/2.",
        lambda t: (mp.expm1(t) - t) / t**2,
        lambda t: abs(t**2 / mp.expm1(t)),
        (-0.3466, 0.3466, 5),
        (-0.3466, 0.3466, 11),
    ),
    Fit(
        "TANH",
        "`tanh(x) = x + x³ P(x²)`, for |x| ≤ 5/8.",
        lambda z: (mp.tanh(mp.sqrt(z)) / mp.sqrt(z) - 1) / z,
        lambda z: z,
        (0, 0.391, 5),
        (0, 0.391, 0),
    ),
    Fit(
        "LN",
        "`ln((1 + s) / (1 - s)) = 2s + s³ P(s²)`, for |s| ≤ 0.1716.",
        lambda z: atanh_tail(z, 1),
        lambda z: z,
        (0, 0.02945, 3),
        (0, 0.02945, 7),
    ),
    Fit(
        "LN_FINE",
        "The same as `2s + 2s³/3 + s⁵ P(s²)`, to about 68 bits.",
        lambda z: atanh_tail(z, 2),
        lambda z: z**2,
        (0, 0.02945, 0),
        (0, 0.02945, 8),
    ),
    Fit(
        "SIN",
        "`sin(x) = x + x³ P(x²)`, for |x| ≤ 0.8.",
        lambda z: (mp.sin(mp.sqrt(z)) / mp.sqrt(z) - 1) / z,
        lambda z: z,
        (0, 0.64, 3),
        (0, 0.64, 6),
    ),
    Fit(
        "COS",
        "`cos(x) = 1 + x² P(x²)`, for |x| ≤ 0.8.",
        lambda z: (mp.cos(mp.sqrt(z)) - 1) / z,
        lambda z: z,
        (0, 0.64, 4),
        (0, 0.64, 7),
    ),
    Fit(
        "ERF",
        "`erf(x) = x + x P(x²)`, for |x| ≤ 1.",
        lambda z: mp.erf(mp.sqrt(z)) / mp.sqrt(z) - 1,
        lambda _: 1,
        (0, 1, 7),
        (0, 1, 12),
    ),
    Fit(
        "ERFC",
        "`erf(1 + t) = 1 - 2^P(t)`, for t ≤ 3 in `f32` and t ≤ 5 in `f64`.",
        lambda t: mp.log(mp.erfc(1 + t), 2),
        lambda t: max(mp.erfc(1 + t), mp.mpf(2) ** -50),
        (0, 3, 7),
        (0, 5, 20),
    ),
]


def pieces(value: Real, widths: list[int]) -> str:
    """Floats of these many digits that add up to nearly `value`."""
    parts = []
    for width in widths:
        parts.append(rounded(value, width))
        value -= parts[-1]
    return str([float(part) for part in parts])


def split(name: str, doc: str, value: Real, single: list[int], double: list[int]) -> None:
    table(name, doc, pieces(value, single), pieces(value, double))


def table(name: str, doc: str, single: str, double: str) -> None:
    print(
        f"\n/// {doc}\npub const {name}: Table = Table {{ single: &{single}, double: &{double} }};"
    )


def main() -> None:
    print("//! Generated by `scripts/fit_math.py`. Polynomials are minimax, lowest power first.\n")
    print("#![allow(clippy::approx_constant)]\n\nuse super::scalar::Table;")
    for fit in FITS:
        single, double = (
            str([float(c) for c in coefficients(fit, name)] if getattr(fit, name)[2] else [])
            for name in DIGITS
        )
        table(fit.name, fit.doc, single, double)
    split(
        "LN_2",
        "ln 2, as a part that any exponent multiplies exactly, and the rest.",
        mp.ln2,
        [15, 24],
        [42, 53],
    )
    split("LN_2_FULL", "ln 2 rounded, and the rest.", mp.ln2, [24, 24], [])
    split("LOG2_E", "log₂ e rounded, and the rest.", 1 / mp.ln2, [24, 24], [53, 53])
    split("TWO_THIRDS", "2/3 rounded, and the rest.", mp.mpf(2) / 3, [], [53, 53])
    doc = "π/2 in parts. Integers up to 2²⁰ multiply those of `f64` exactly, but for the last."
    split("HALF_PI", doc, mp.pi / 2, [24, 24, 24], [33, 33, 33, 53])
    with mp.workprec(1400):
        words = [int(mp.floor(2 / mp.pi * mp.mpf(2) ** (64 * k))) % 2**64 for k in range(20)]
    listed = ", ".join(f"0x{word:016X}" for word in words)
    print("\n/// 2/π in base 2⁶⁴, from its whole part on.")
    print(f"pub const TWO_OVER_PI: [u64; {len(words)}] = [{listed}];")


if __name__ == "__main__":
    main()
