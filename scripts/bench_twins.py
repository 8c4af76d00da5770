"""The tables of the examples beside their Triton twins, from what twins.py measures."""

import statistics
from collections.abc import Callable
from typing import Any

Record = dict[str, Any]
Rows = list[list[str]]
Figure = Callable[[Record], list[int]]

# Attention for one token has products, but reads each key only once.
DECODING = ("decode_split", "paged_attention")
# These are only counted, as the simulator lacks two instructions that Triton uses on Blackwell.
NEWEST = ["sm_100", "sm_120", "gfx950"]


def has_product(record: Record) -> bool:
    return "step" in record


def is_bound_by_memory(record: Record) -> bool:
    return not has_product(record) or record["name"].startswith(DECODING)


def blocks(record: Record) -> list[int]:
    return [record[side]["blocks"] for side in ["ours", "twin"] if side in record]


def events(kind: str) -> Figure:
    return lambda record: [record["events"][side][kind] for side in ["ours", "twin"]]


def by_example(records: list[Record], cell: Callable[[Record], str]) -> Rows:
    """One row for each example, with a cell for each architecture."""
    rows: dict[str, list[str]] = {}
    for record in records:
        name, _, instance = record["name"].partition(":")
        rows.setdefault(record["name"], [f"`{name}` {instance}".strip()]).append(cell(record))
    return list(rows.values())


def pairs(records: list[Record], figure: Figure, worse: Callable[[list[float]], float]) -> Rows:
    """Ours / the twin's, in bold where ours is `worse`. Then the ratios' mean and the worst of them."""

    def cell(record: Record) -> str:
        ours, *twin = figure(record)
        text = f"{ours} / {twin[0] if twin else 'none'}"
        return f"**{text}**" if twin and worse([ours, *twin]) != twin[0] else text

    ratios: dict[str, list[float]] = {}
    for record in records:
        if "twin" in record:
            ours, twin = figure(record)
            ratios.setdefault(record["arch"], []).append(ours / twin)
    return [
        *by_example(records, cell),
        ["geometric mean", *(f"{statistics.geometric_mean(it):.2f}×" for it in ratios.values())],
        ["worst", *(f"{worse(it):.2f}×" for it in ratios.values())],
    ]


def traffic(record: Record) -> str:
    both = [events(kind)(record) for kind in ["bytes", "transactions"]]
    text = ", ".join(f"{ours / twin:.2f}" for ours, twin in both)
    return f"**{text}**" if any(ours > twin for ours, twin in both) else text


def counts(records: list[Record]) -> Rows:
    return pairs(list(filter(has_product, records)), lambda record: record["step"], max)


def tables(records: list[Record]) -> dict[str, Rows]:
    """The rows of each table, by the name of its place in the page."""
    products = list(filter(has_product, records))
    return {
        "twin-counts": counts(records),
        "twin-blocks": pairs(products, blocks, min),
        "twin-traffic": by_example(list(filter(is_bound_by_memory, records)), traffic),
    }
