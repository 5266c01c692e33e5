"""One output of five parameters.

This is our own stand-in for subproblem A of the NASA Langley challenge of 2014, whose model is not
public. It has no physical meaning. The function takes one specimen, as a mapping from input name
to value.
"""

from collections.abc import Mapping

from jaxtyping import Array, Float

Scalar = Float[Array, ""]


def response(x: Mapping[str, Scalar]) -> dict[str, Scalar]:
    """What is measured. The name is that of the table's column."""
    p1, p2, p3, p4, p5 = (x[f"p{k}"] for k in range(1, 6))
    return {"y": p1**2 * (0.4 + 0.6 * p2) + 0.05 * p3 + 0.1 * (p4 - 4) + 0.02 * p5 * (p5 + 1)}
