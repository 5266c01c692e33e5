"""The two plots of the tasks that no analysis draws by itself."""

from collections.abc import Mapping, Sequence

import matplotlib
import numpy as np
from jaxtyping import Float
from matplotlib.figure import Figure

from rua_jax.calibration.posterior import Posterior
from rua_jax.examples.flexible_structure import model
from rua_jax.examples.specimens import measure
from rua_jax.panels import DATA, MODEL, STYLE, new_panels


@matplotlib.rc_context(STYLE)
def narrowing(posteriors: Mapping[str, Posterior], names: Sequence[str]) -> Figure:
    figure, panels = new_panels(len(names), "Posterior of each epistemic input, after each task")
    for axes, name in zip(panels, names, strict=True):
        for task, posterior in posteriors.items():
            axes.ecdf(np.asarray(posterior.samples[name]), label=task)
        axes.set(xlabel=name, ylabel="cumulative probability")
    panels[0].legend(frameon=False, loc="upper left")
    return figure


@matplotlib.rc_context(STYLE)
def histories(posterior: Posterior, designs: Mapping[str, Float[np.ndarray, " 9"]]) -> Figure:
    """Of two designs, on the same booms."""
    figure, panels = new_panels(2, "Range of 500 predicted histories, and the limits")
    booms, times = posterior.predictive(500).inputs, model.STEP * np.arange(1, model.STEPS + 1)
    for (label, controller), colour in zip(designs.items(), (DATA, MODEL), strict=True):
        outputs = measure(model.integrated, booms | {"controller": np.tile(controller, (500, 1))})
        for axes, z in zip(panels, outputs.values(), strict=True):
            axes.fill_between(times, z.min(0), z.max(0), color=colour, alpha=0.4, lw=0, label=label)
    limits = [
        ("deflection z1", model.SETTLED, model.SETTLING_TIME),
        ("command z2", model.MOST_EFFORT, 0.0),
    ]
    for axes, (name, limit, start) in zip(panels, limits, strict=True):
        axes.hlines([-limit, limit], start, times[-1], "black", "--", linewidth=0.8)
        axes.set(xlabel="time, s", ylabel=name)
    panels[0].legend(frameon=False)
    return figure
