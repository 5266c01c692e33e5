"""The plots of a run, as PNG pictures."""

import io
from collections.abc import Iterable, Iterator

from rua_jax.display import Plots
from rua_jax.io.results import Outcome
from rua_jax.report.page import Picture


def plots_of(outcome: Outcome) -> Iterator[Plots]:
    from rua_jax.imprecise.plots import plot_input_pboxes

    yield from (own._plots() for own in outcome.by_interest.values() if own._has_plots())
    finished = [result for result in outcome.later.values() if result._finished()]
    if (ranges := outcome.ranges) is not None and finished:
        yield {"pboxes": lambda: plot_input_pboxes(ranges, finished[0])}


def pictures(groups: Iterable[Plots], ok: bool) -> list[Picture]:
    from rua_jax.panels import drawn

    made = []
    for name, draw in (item for plots in groups for item in plots.items()):
        if (figure := drawn(draw, ok)) is not None:
            figure.savefig(png := io.BytesIO(), format="png")
            made.append(Picture(name, figure.get_suptitle(), png.getvalue()))
    return made
