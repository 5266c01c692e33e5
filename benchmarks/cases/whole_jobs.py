"""Jobs as a user runs them, from the start of Python. Here JAX must not take hold of the device."""

import csv
import math
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np

from benchmarks.cases import panels
from benchmarks.cases.judges import SIGMAS
from benchmarks.suite.contest import Job, require


def first_analysis(size: int, method: str) -> Job:
    # The margin is normal, with a mean of 3 and a deviation of 1.
    exact = math.erfc(3 / math.sqrt(2)) / 2

    def judge(printed: str) -> float:
        pf, cov = map(float, printed.split())
        require(abs(pf / exact - 1) <= SIGMAS * cov, f"pf is {pf:.4g}, not {exact:.4g}")
        return pf / exact - 1

    command = "benchmarks.cases.first_analysis", method
    return Job(command, judge, "the relative one in pf", size, note="It includes starting Python.")


def _columns(file: Path) -> dict[str, np.ndarray]:
    header, *rows = (line for line in file.read_text().splitlines() if not line.startswith("#"))
    # A correlation's name holds a comma, and is quoted.
    names = next(csv.reader([header]))
    return dict(zip(names, np.loadtxt(rows, delimiter=",").T, strict=True))


def main_job(_: int) -> Job:
    """Its size is that of the table, which is Virkler's if that is at hand."""
    example = [sys.executable, "-m", "rua_jax.cli", "example", "crack-growth", "study"]
    subprocess.run(example, check=True)
    folder = os.environ.get("RUA_TEST_DATA")
    measured = bool(folder) and Path(folder, "virkler.csv").exists()
    table = Path(folder, "virkler.csv") if measured else Path("study/simulated.csv")
    lives = _columns(table)
    count = len(lives["cycles_to_failure"])

    def judge(_: str) -> float:
        miss = panels.miss_of_means(_columns(Path("results/posterior_samples.csv")), lives)
        # The second run is to find no results there.
        shutil.rmtree("results")
        require(miss <= 2 / count**0.5, f"a mean is out by {miss:.2g} of the panels' deviation")
        return miss

    source = "Virkler's measured" if measured else "the example's simulated"
    return Job(
        ("rua_jax.cli", "run", "study/study.toml", "--data", str(table), "--output", "results"),
        judge,
        panels.ERROR_KIND,
        count,
        keeps_code=True,
        note=f"On {source} panels. Warm is a second start, with the compiled code kept.",
    )
