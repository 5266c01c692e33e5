"""How a command that made results writes them out, and what it returns."""

import shlex
from pathlib import Path
from typing import NamedTuple

from rua_jax.execution.atomic import write_atomically
from rua_jax.report.page import Page, render

REPORT = "report.html"


class Ending(NamedTuple):
    folder: Path
    ok: bool
    notes: list[str]


def _for_the_command(text: str, folder: Path) -> str:
    command = f"Run `rua update {shlex.quote(str(folder))} --refine STUDY.toml`"
    return text.replace("Call .refine(g)", command)


def summarise(heading: str, summary: str, folder: Path) -> None:
    summary = _for_the_command(summary, folder)
    print(f"\n{summary}\n", flush=True)
    text = f"{heading}\n\n{summary}\n"
    (folder / "summary.txt").write_text(text, encoding="utf-8", errors="backslashreplace")


def write_report(page: Page, folder: Path) -> None:
    for plot in page.pictures:
        (folder / f"{plot.name}.png").write_bytes(plot.png)
    page = page._replace(warnings=[_for_the_command(text, folder) for text in page.warnings])
    write_atomically(folder / REPORT, render(page).encode(errors="backslashreplace"))
