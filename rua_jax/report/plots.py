"""The plots of a study."""

from collections.abc import Iterator
from pathlib import Path

from rua_jax.display import Plots
from rua_jax.imprecise.plots import plot_input_pboxes
from rua_jax.io.results import Outcome
from rua_jax.panels import drawn


def _plots(outcome: Outcome) -> Iterator[Plots]:
    results = [outcome.posterior, *outcome.later.values()]
    yield from (result._plots() for result in results if result and result._has_plots())
    finished = [result for result in outcome.later.values() if result._finished()]
    if (ranges := outcome.ranges) is not None and finished:
        yield {"pboxes": lambda: plot_input_pboxes(ranges, finished[0])}


def write_plots(outcome: Outcome, folder: Path) -> None:
    for plots in _plots(outcome):
        for name, draw in plots.items():
            if figure := drawn(draw, outcome.ok):
                figure.savefig(folder / f"{name}.png")
