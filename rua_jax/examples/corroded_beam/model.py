"""A simply supported steel beam that corrodes: example 2 of Li et al. (2024).

Its section is b wide and h high, and it spans L, all in m. It carries its own weight, and the
force F in N at midspan.
"""

from collections.abc import Mapping

from jaxtyping import Array, Float

Beam = Mapping[str, Float[Array, ""]]

ALLOWED_STRESS = 500e6  # Pa
UNIT_WEIGHT = 78.5e3  # N/m^3


def limit_state(x: Beam) -> Float[Array, ""]:
    """The resisting moment less the acting one, in N m.

    The paper compares stresses. That form has a pole where the section vanishes, and beyond the
    pole it calls a negative width safe.
    """
    area = x["b"] * x["h"]
    acting = x["F"] * x["L"] / 4 + UNIT_WEIGHT / 8 * area * x["L"] * x["L"]
    return ALLOWED_STRESS / 6 * area * x["h"] - acting
