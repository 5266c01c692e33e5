"""What the plots share."""

from typing import Any

import equinox as eqx
from jaxtyping import Array, Float
from matplotlib.figure import Figure

from rua_jax.variables.inputs import Inputs

MODEL, DATA = "#2b6cb0", "#c05621"
_MOST_PANELS, MOST_BARS = 24, 12
STYLE: Any = {
    # A name with two dollar signs is a name, not mathematics.
    "text.parse_math": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "font.size": 9,
}


def new_panels(count: int, title: str) -> tuple[Figure, list[Any]]:
    shown = min(count, _MOST_PANELS)
    columns = min(shown, 4)
    rows = -(-shown // columns)
    figure = Figure(figsize=(max(3.3 * columns, 6), 2.7 * rows + 0.6), layout="constrained")
    figure.suptitle(title if shown == count else f"{title} (the first {shown} of {count})")
    panels = [figure.add_subplot(rows, columns, k + 1) for k in range(shown)]
    for axes in panels:
        axes.locator_params(axis="x", nbins=4)
    return figure, panels


@eqx.filter_jit
@eqx.filter_vmap(in_axes=(None, 0, None))
def quantile_curves(
    inputs: Inputs, natives: dict[str, Any], scores: Float[Any, " n"]
) -> dict[str, Float[Array, " n"]]:
    return {name: inputs[name]._from_normal(scores, native) for name, native in natives.items()}
