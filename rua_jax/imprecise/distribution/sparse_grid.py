"""The `SparseGrid` method, and where its nodes go."""

import equinox as eqx
import numpy as np

from rua_jax.errors import InputError, fraction, one_of, whole_number
from rua_jax.execution.settings import unknown_count
from rua_jax.imprecise.distribution.assessment import Assessment
from rua_jax.imprecise.distribution.atlas import Atlas, Kind, read_nodes, take_witness
from rua_jax.imprecise.distribution.knowledge import Knowledge
from rua_jax.imprecise.distribution.readings import seed_of
from rua_jax.imprecise.distribution.surface import Focus
from rua_jax.kernels import smolyak
from rua_jax.kernels.tempered_importance import EvenScores, fair_picks, fit_normal
from rua_jax.reliability.estimate import Method, Run
from rua_jax.reliability.probability import check_method
from rua_jax.reliability.system import LimitState
from rua_jax.variables import joint
from rua_jax.variables.inputs import Inputs

UPDATING = ("interpolation", "quadrature")
_USUAL_NODES, _MOST_NODES, _USUAL_LEVEL, _HIGHEST_LEVEL, _MOST_UNKNOWNS = 2100, 20_000, 5, 20, 64
# The scattered nodes reach a little beyond the prior, where data may take the posterior.
_SCATTER = 1.25
# The default inner method aims at this share of the tolerance as its coefficient of variation.
_FOR_SAMPLING = 1 / 16


class SparseGrid(eqx.Module):
    """The reliability index at the nodes of a Smolyak grid over the unknowns (Li et al. 2024).

    `inner` is the reliability method; by default all nodes share one importance sample. Without a
    `level` one is chosen, and nodes are added as needed. A result is `ok` if its error is within
    `tolerance`. `updating="quadrature"` is the paper's plain method, which suits few data only.
    """

    level: int | None = eqx.field(static=True)
    inner: Method | None = eqx.field(static=True)
    updating: str = eqx.field(static=True)
    tolerance: float = eqx.field(static=True)

    def __init__(
        self,
        level: int | None = None,
        *,
        inner: Method | None = None,
        updating: str = "interpolation",
        tolerance: float = 0.05,
    ) -> None:
        if not isinstance(inner, Method | None):
            raise InputError(f"inner must be a method such as rua.FORM(), not {inner!r}.")
        self.level = None if level is None else whole_number("level", level, 1)
        if (self.level or 0) > _HIGHEST_LEVEL:
            raise InputError(f"level must be at most {_HIGHEST_LEVEL}, not {level!r}.")
        self.inner, self.updating = inner, one_of("updating", updating, UPDATING)
        self.tolerance = fraction("tolerance", tolerance)

    def _with(self, updating: str) -> "SparseGrid":
        return SparseGrid(self.level, inner=self.inner, updating=updating, tolerance=self.tolerance)

    def _check(self, inputs: Inputs, on_nan: str) -> None:
        if not joint.dimension(inputs):
            raise InputError("No input is random, so pf is 0 or 1 at every node. Use Sampling().")
        if self.inner is not None:
            check_method(self.inner, inputs, False, on_nan)
        if (dimension := unknown_count(inputs)) > _MOST_UNKNOWNS:
            raise InputError(
                f"A grid takes up to {_MOST_UNKNOWNS} unknowns, not {dimension}. Use Sampling()."
            )
        if (size := smolyak.size(dimension, self._level(dimension))) > _MOST_NODES:
            raise InputError(
                f"Level {self.level} has {size:,} nodes for {dimension} unknowns, and the most is "
                f"{_MOST_NODES:,}. Lower it: refine adds nodes where they are needed."
            )

    def _level(self, dimension: int) -> int:
        levels = range(_USUAL_LEVEL, 0, -1)
        return self.level or next(k for k in levels if smolyak.size(dimension, k) <= _USUAL_NODES)


def _scattered_count(dimension: int) -> int:
    return min(2 ** int(np.ceil(np.log2(12 * dimension))), 256)


def lay_out(
    method: SparseGrid, g: LimitState, knowledge: Knowledge, run: Run
) -> tuple[Atlas, Focus, int]:
    """The grid, and scattered nodes that test the interpolation; their focus; and the calls."""
    inputs, dimension = knowledge.inputs, unknown_count(knowledge.inputs)
    z, weights = smolyak.grid(dimension, method._level(dimension))
    scattered = EvenScores(seed_of(run.stream), dimension).next(_scattered_count(dimension))
    z, focus = (
        np.concatenate([z, _SCATTER * scattered]),
        Focus(np.zeros(dimension), np.ones(dimension)),
    )
    relevance = focus.relevance(z)
    if knowledge.frozen is not None:
        _, (centre,), (factor,) = fit_normal(*knowledge.frozen)
        z, focus = centre + z @ factor.T, Focus.of(*knowledge.frozen)
    target = _FOR_SAMPLING * method.tolerance
    nodes, found = read_nodes(g, inputs, z, relevance, method.inner, run, target)
    witness = take_witness(g, inputs, nodes)
    atlas = Atlas(
        nodes,
        weights,
        witness,
        found.anchors,
        found.blind_below,
        found.nan_count,
        found.nan_example,
        found.flaw,
    )
    return atlas, focus, found.calls + len(witness.margins)


def add_nodes(
    method: SparseGrid, g: LimitState, inputs: Inputs, atlas: Atlas, found: Assessment, run: Run
) -> tuple[Atlas, int]:
    """Half of them where the error is, and half over the whole posterior; and the calls."""
    count, z = _scattered_count(found.cloud.z.shape[1]), found.cloud.z
    outskirts = found.stakes / found.focus.relevance(z).clip(0.02)
    # Each round has more nodes, and so another seed.
    seed = len(atlas.nodes.z)
    picks = np.union1d(
        found.probes[fair_picks(found.needs, count // 2, seed)],
        fair_picks(outskirts, count // 2, seed),
    )
    # A nudge keeps a point that is picked again from landing on its earlier node.
    nudges = np.random.default_rng(seed).normal(size=z[picks].shape)
    new = z[picks] + 0.05 * found.focus.scales * nudges
    # A sample drawn for this posterior may resolve nodes that the first one did not.
    unread = found.nearest[atlas.nodes.kind[found.nearest] != Kind.VALUE]
    again = np.unique(unread if method.inner is None else unread[:0])
    z = np.concatenate([atlas.nodes.z[again], new])
    nodes, readings = read_nodes(
        g, inputs, z, found.focus.relevance(z), method.inner, run, _FOR_SAMPLING * method.tolerance
    )
    return atlas.plus(nodes, readings, again), readings.calls
