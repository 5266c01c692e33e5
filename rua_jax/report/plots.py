"""The plots of a run, as PNG pictures."""

import io
import warnings
from collections.abc import Iterable, Iterator

from rua_jax.display import Plots
from rua_jax.io.results import Outcome
from rua_jax.report.page import Picture


def plots_of(outcome: Outcome) -> Iterator[Plots]:
    from rua_jax.imprecise.plots import plot_input_pboxes

    for result in outcome.by_interest.values():
        plots = result._plots() if result._has_plots() else {}
        # Predictions take 2,000 more runs of the model, which a solver should not get unasked.
        fit = getattr(result, "fit", None)
        if fit is not None and fit.model.opaque:
            plots.pop("predictions", None)
        yield plots
    finished = [result for result in outcome.later.values() if result._finished()]
    if (ranges := outcome.ranges) is not None and finished:
        yield {"pboxes": lambda: plot_input_pboxes(ranges, finished[0])}


def pictures(groups: Iterable[Plots], ok: bool) -> tuple[list[Picture], list[str]]:
    """Also a note of each that could not be drawn, since that must not cost the report."""
    from rua_jax.panels import drawn

    made, faults = [], []
    for name, draw in (item for plots in groups for item in plots.items()):
        try:
            if (figure := drawn(draw, ok)) is not None:
                figure.savefig(png := io.BytesIO(), format="png")
                made.append(Picture(name, figure.get_suptitle(), png.getvalue()))
        except Exception as error:
            faults.append(f"The plot {name!r} could not be drawn. {type(error).__name__}: {error}")
            warnings.warn(faults[-1], RuntimeWarning, stacklevel=1)
    return made, faults
