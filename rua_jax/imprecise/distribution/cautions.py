"""Signs that an update was given the wrong data, or began from an unsound posterior."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array
from scipy.special import chdtrc, ndtri

from rua_jax.imprecise.distribution.knowledge import Update
from rua_jax.kernels.compiling import filter_jit
from rua_jax.result import Status
from rua_jax.variables import joint
from rua_jax.variables.inputs import Inputs
from rua_jax.variables.layout import conditionals
from rua_jax.variables.unknowns import Theta

DRAWS = 32
_TELLING_DIGITS = 4
_ORDER_STATISTICS, _UNLIKELY, _FAR = 64, 1e-7, 6.0


def _holds(new: dict[str, np.ndarray], old: dict[str, np.ndarray]) -> bool:
    """Whether it has every row of `old`, in the columns that both measured, and not by chance."""
    names = [n for n in old if n in new and not (np.isnan(old[n]).all() or np.isnan(new[n]).all())]
    if not names:
        return False

    def rows(batch: dict[str, np.ndarray]) -> set[bytes]:
        table = np.hstack([batch[name].reshape(len(batch[name]), -1) for name in names])
        filled = table[~np.isnan(table).all(axis=1)]
        return {row.tobytes() for row in np.nan_to_num(filled, nan=np.inf)}

    # A few rounded readings may well come up again.
    values = np.unique(np.concatenate([old[name].ravel() for name in names]))[:_TELLING_DIGITS]
    digits = sum(len(f"{abs(x):.14e}"[:16].replace(".", "").rstrip("0")) for x in values if x == x)
    return digits >= _TELLING_DIGITS and rows(old) <= rows(new)


def repeated(new: Update, earlier: Sequence[Update], calibrated_on: dict[str, Any]) -> str:
    """Names an earlier table whose rows the new one holds again, as a table that grows would."""
    for number, old in enumerate((calibrated_on, *earlier)):
        if isinstance(new, dict) and isinstance(old, dict) and _holds(new, old):
            return f"update {number}" if number else "the calibration"
    return ""


def repeats(updates: Sequence[Update], calibrated_on: dict[str, Any]) -> list[str]:
    for number in range(len(updates), 0, -1):
        if source := repeated(updates[number - 1], updates[: number - 1], calibrated_on):
            return [
                f"Update {number} holds every row of {source} again, and those count twice. Give "
                "each update only the new measurements."
            ]
    return []


def conflict(centre: np.ndarray) -> list[str]:
    if (distance := np.abs(centre).max()) < _FAR:
        return []
    return [
        f"The data have moved an unknown {distance:.3g} standard deviations out in its prior, so "
        "the two disagree. Check the prior, and the units of the data."
    ]


@filter_jit
def _scores(inputs: Inputs, thetas: Theta, values: dict[str, Any]) -> dict[str, Any]:
    def one(theta: Theta) -> dict[str, Array]:
        natives = joint.prepare(inputs, theta).natives
        return {name: inputs[name]._to_normal(x, natives[name]) for name, x in values.items()}

    return jax.vmap(one)(thetas)


def misfit(inputs: Inputs, updates: Sequence[Update], thetas: Theta) -> str:
    """Names a variable whose measurements are far from what most of these draws give.

    A slight misfit passes however sure it is, since enough real data refute any family.
    """
    batches = [update for update in updates if isinstance(update, dict)]
    names = [n for n in inputs if any(n in b for b in batches) and not conditionals(inputs[n])]
    values, counts = {}, {}
    for name in names:
        measured = np.sort(np.concatenate([b[name] for b in batches if name in b]), axis=0)
        counts[name] = count = (~np.isnan(measured)).sum(axis=0)
        ranks = np.multiply.outer(np.linspace(0, 1, _ORDER_STATISTICS), np.maximum(count - 1, 0))
        values[name] = np.take_along_axis(measured, ranks.round().astype(int), axis=0)
    for name, scores in (_scores(inputs, thetas, values) if values else {}).items():
        scores, count = np.asarray(scores).clip(-40, 40), np.maximum(counts[name], 1)
        offset, square = np.abs(scores.mean(axis=1)), (scores**2).mean(axis=1)
        odd = np.abs(scores).max(axis=1) > np.maximum(_FAR, -ndtri(_UNLIKELY / count))
        odd |= offset > np.maximum(1, -ndtri(_UNLIKELY) / count**0.5)
        odd |= (square > 4) & (chdtrc(count, count * square) < _UNLIKELY)
        if (odd.mean(axis=0) >= 0.9).any():
            return (
                f"Even after the update, the distribution of {name} does not fit its measurements. "
                "Check their units, look for a mistyped one, and check the family and the priors."
            )
    return ""


def inherited(status: Status) -> str:
    return f"The posterior is not ok ({status}), so neither is this: see its message."
