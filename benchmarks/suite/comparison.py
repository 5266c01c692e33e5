"""What changed between two runs, and what makes them unlike."""

from collections.abc import Iterator

from benchmarks.suite.records import Results, Row
from benchmarks.suite.table import duration, markdown, number


def differences(earlier: Results, later: Results) -> list[str]:
    """In the hardware, the versions and the kind of run."""
    found = []
    for kind, before, after in (
        ("The hardware differs", earlier.machine.model_dump(), later.machine.model_dump()),
        ("The versions differ", earlier.versions, later.versions),
        ("The kind of run differs", {"it": earlier.mode}, {"it": later.mode}),
    ):
        changes = [
            f"{name} was {before.get(name)} and is {after.get(name)}"
            for name in before | after
            if before.get(name) != after.get(name)
        ]
        found += [f"{kind}: {'; '.join(changes)}."] if changes else []
    return found


def _figures(row: Row) -> Iterator[tuple[float | None, str]]:
    measured = row.measured
    assert measured is not None
    yield measured.cold_seconds, duration(measured.cold_seconds)
    yield (measured.warm.seconds, duration(measured.warm.seconds)) if measured.warm else (None, "")
    yield measured.peak_memory, f"{measured.peak_memory:.2f}"
    yield measured.error, f"{measured.error:.2g}"
    yield (row.ratio.value, number(row.ratio.value)) if row.ratio else (None, "")


def _change(before: tuple[float | None, str], after: tuple[float | None, str]) -> str:
    if before[0] is None and after[0] is None:
        return ""
    step = f" ({after[0] / before[0] - 1:+.0%})" if before[0] and after[0] is not None else ""
    return f"{before[1] or 'none'} to {after[1] or 'none'}{step}"


def _cells(before: Row | None, after: Row) -> list[str]:
    def only(remark: str) -> list[str]:
        return [after.name, *[""] * 5, remark]

    if after.measured is None:
        return only("Failed")
    if before is None:
        return only("New")
    if before.measured is None:
        return only("Failed in the earlier run")
    if before.measured.size != after.measured.size:
        return only(f"The sizes differ: {before.measured.size:,} and {after.measured.size:,}")
    other_peer = before.ratio and after.ratio and before.ratio.peer != after.ratio.peer
    remark = f"The fastest peer was {before.ratio.peer}" if other_peer else ""
    return [after.name, *map(_change, _figures(before), _figures(after)), remark]


def compare(earlier: Results, later: Results) -> str:
    rows, names = {row.name: row for row in earlier.rows}, {row.name for row in later.rows}
    header = "Case", "Cold", "Warm", "Peak, GB", "Error", "Ratio", "Remark"
    blocks = [
        f"## Against {earlier.commit}, of {earlier.date[:10]}",
        *differences(earlier, later),
        markdown(header, (_cells(rows.get(row.name), row) for row in later.rows)),
    ]
    if absent := [name for name in rows if name not in names]:
        blocks.append(f"Only in the earlier run: {', '.join(absent)}.")
    return "\n\n".join(blocks) + "\n"
