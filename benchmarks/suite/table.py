"""The results as Markdown."""

import itertools
from collections.abc import Iterable, Iterator, Sequence

from benchmarks.suite.figures import attainment
from benchmarks.suite.records import Aim, Measured, PeerResult, Results, Row

_HEADER = (
    *("Work", "Size", "Cold", "Compile", "Warm", "Peak, GB", "Error"),
    *("Peers", "Cores", "Ratio", "Aim"),
)
_LEGEND = (
    "Cold is the first call in a new process, and Compile is the part of it spent tracing and "
    "compiling. A peer's time is for our amount of work, or for our error where the row says so. "
    "The ratio is to the fastest peer, once warm, and ± gives its standard error. Cores are those "
    "that ours and that peer kept busy. A figure in bold misses its aim."
)


def number(value: float, digits: int = 3) -> str:
    rounded = float(f"{value:.{digits}g}")
    return f"{rounded:,.0f}" if abs(rounded) >= 10 ** (digits - 1) else f"{rounded:g}"


def duration(seconds: float) -> str:
    seconds = float(f"{seconds:.3g}")
    scale, unit = (1, "s") if seconds >= 1 else (1e3, "ms") if seconds >= 1e-3 else (1e6, "µs")
    return f"{number(seconds * scale)} {unit}"


def markdown(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    def line(cells: Sequence[str]) -> str:
        padded = [*cells, *[""] * (len(header) - len(cells))]
        return "| " + " | ".join(cell.replace("|", "\\|") for cell in padded) + " |"

    return "\n".join([line(header), "|---" * len(header) + "|", *map(line, rows)])


def aim_text(aim: Aim | None) -> str:
    if aim is None:
        return ""
    form = {"speed-up": "{}", "cost": "at most {}", "seconds": "{} s cold"}[aim.kind]
    return form.format(number(aim.value))


def _ratio_text(row: Row) -> str:
    if row.ratio is None:
        return ""
    spread = row.ratio.standard_error
    return number(row.ratio.value) + (f" ± {number(spread, 2)}" if spread else "")


def _peer_text(peer: PeerResult, measured: Measured) -> str:
    if peer.timing is None or measured.warm is None:
        return f"{peer.name}: {peer.status}"
    return f"{peer.name}: {duration(peer.timing.cost / measured.warm.cost * measured.warm.seconds)}"


def _cells(row: Row) -> list[str]:
    if (measured := row.measured) is None:
        return [row.title, *[""] * (len(_HEADER) - 3), "**failed**", aim_text(row.aim)]
    cold, ratio, warm = duration(measured.cold_seconds), _ratio_text(row), measured.warm
    if row.aim and (share := attainment(row)) is not None and share < 1:
        cold, ratio = (
            (f"**{cold}**", ratio) if row.aim.kind == "seconds" else (cold, f"**{ratio}**")
        )
    cores = [warm.cores if warm else measured.cold_cores]
    cores += [p.timing.cores for p in measured.peers if row.ratio and p.name == row.ratio.peer]
    on_device = measured.device_memory
    return [
        row.title + ", at equal error" * measured.equal_error,
        f"{measured.size:,} {row.unit}",
        cold,
        duration(measured.compile_seconds),
        duration(warm.seconds) if warm else "",
        f"{measured.peak_memory:.2f}" + ("" if on_device is None else f"; device {on_device:.2f}"),
        f"{measured.error:.2g}",
        "; ".join(_peer_text(peer, measured) for peer in measured.peers) or "No fair peer",
        ", ".join(f"{busy:.1f}" for busy in cores),
        ratio,
        aim_text(row.aim),
    ]


def _remarks(row: Row) -> Iterator[str]:
    if (measured := row.measured) is None:
        yield f"Failed: {row.failure}"
        return
    keys = measured.warm.keys if measured.warm else 1
    over = f", as a root mean square over {keys} keys" if keys > 1 else ""
    yield f"The error is {measured.error_kind}{over}."
    if measured.note:
        yield measured.note
    yield from (f"{peer.name}: {peer.note}." for peer in measured.peers if peer.note)
    if measured.warm_compilations:
        yield f"Compilations in the second call: {measured.warm_compilations}."


def _heading(results: Results) -> str:
    machine = results.machine
    versions = ", ".join(f"{name} {found}" for name, found in results.versions.items() if found)
    commits = ", ".join(dict.fromkeys(row.commit for row in results.rows)) or results.commit
    warning = f"**A {results.mode} run, which shows only that the suite works.** "
    return (
        f"{warning * (results.mode != 'full')}{machine.processor}, with "
        f"{', '.join(machine.vector_extensions) or 'unknown vector extensions'}. "
        f"Cores: {machine.cores}. Device: {machine.devices} x {machine.device}. "
        f"Run on {results.date[:10]} at {commits}, with {versions}."
    )


def _shares(rows: Sequence[Row]) -> Iterator[list[str]]:
    for row in rows:
        if row.share and row.measured and (work := row.measured.work) and row.measured.warm:
            seconds, limits = row.measured.warm.seconds, row.share.limits
            rates = work.operations / seconds, limits.operations_per_second
            rates += work.bytes / seconds, limits.bytes_per_second
            giga = [number(rate / 1e9) for rate in rates]
            yield [row.title, *giga, row.share.bound, f"{number(100 * row.share.value, 2)} %"]


def _curves(rows: Sequence[Row]) -> Iterator[list[str]]:
    for row in rows:
        if row.measured and (curve := row.measured.curve):
            yield [
                row.title,
                "; ".join(f"{point.size:,}" for point in curve) + f" {row.unit}",
                "; ".join(duration(point.warm_seconds) for point in curve),
                "; ".join(f"{point.peak_memory:.2f}" for point in curve),
            ]


def render(results: Results) -> str:
    blocks = [_heading(results), _LEGEND]
    for part, group in itertools.groupby(results.rows, lambda row: row.part):
        rows = list(group)
        blocks += [
            f"## {part.replace('-', ' ').capitalize()}",
            markdown(_HEADER, map(_cells, rows)),
            "\n".join(f"- {row.title}. {' '.join(_remarks(row))}" for row in rows),
        ]
    if shares := list(_shares(results.rows)):
        header = "Kernel", "Operations, G/s", "Limit", "Bytes, G/s", "Limit", "Bound by", "Share"
        blocks += ["## Share of the machine's limit", markdown(header, shares)]
    if curves := list(_curves(results.rows)):
        blocks += ["## Cost against size", markdown(("Work", "Sizes", "Warm", "Peak, GB"), curves)]
    return "\n\n".join(blocks) + "\n"


def progress_line(row: Row) -> str:
    if (measured := row.measured) is None:
        return f"FAILED: {row.failure}"
    said = [f"cold {duration(measured.cold_seconds)}"]
    said += [f"warm {duration(measured.warm.seconds)}"] if measured.warm else []
    said += [f"ratio {_ratio_text(row)}"] if row.ratio else []
    said += [f"{peer.name} {peer.status}" for peer in measured.peers if peer.status != "ok"]
    return f"{', '.join(said)} ({row.seconds_spent:.0f} s in all)"
