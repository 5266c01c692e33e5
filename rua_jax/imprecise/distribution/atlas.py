"""All that is kept of the model: the reliability index at nodes in the prior's normal scores."""

import dataclasses
import enum
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int
from scipy.special import ndtri

from rua_jax.errors import InputError
from rua_jax.execution.driver import once
from rua_jax.execution.resuming.journal import Work
from rua_jax.imprecise.distribution import readings, shared_sample
from rua_jax.imprecise.distribution.knowledge import settings_at
from rua_jax.imprecise.distribution.readings import Readings, Sites
from rua_jax.imprecise.rows import take
from rua_jax.kernels.index_laws import Vector, normal_pdf
from rua_jax.kernels.tempered_importance import Points
from rua_jax.reliability.estimate import Method, Run
from rua_jax.reliability.system import LimitState
from rua_jax.variables import joint
from rua_jax.variables.inputs import Inputs

_WITNESSES, _REACH = 16, 1.0


class Kind(enum.IntEnum):
    """What a node's `beta` is. Saved results hold these numbers."""

    VALUE = 0
    LOWER_LIMIT = 1
    UPPER_LIMIT = 2
    DOUBTFUL = 3
    NO_DISTRIBUTION = 4


class Nodes(NamedTuple):
    """`error` is the standard error of `beta`, and `nan_share` the part of pf that NaN makes up."""

    z: Points
    beta: Vector
    error: Vector
    kind: Int[np.ndarray, " n"]
    nan_share: Vector


class Witness(NamedTuple):
    """The limit state at a few samples, by which it is known again without its code."""

    x: dict[str, Any]
    margins: Any


@dataclasses.dataclass(frozen=True, eq=False)
class Atlas:
    """The first nodes are the grid's, and have `weights`. The rest are scattered.

    The fields from `anchors` on are those of `Readings`.
    """

    nodes: Nodes
    weights: Vector
    witness: Witness
    anchors: Points
    blind_below: float
    nan_count: int
    nan_example: str
    flaw: str

    def vouches_for(self, centre: Vector, pf: float) -> bool:
        """Whether every way of failing that matters about `centre` was searched for."""
        from scipy.optimize import nnls

        if pf >= self.blind_below or not len(self.anchors):
            return pf >= self.blind_below
        # The distance from the anchors' convex hull: the last row holds the shares' sum to one.
        rows = np.vstack([(self.anchors - centre).T, np.full(len(self.anchors), 100.0)])
        return nnls(rows, np.append(0 * centre, 100.0))[1] <= _REACH

    def plus(self, nodes: Nodes, found: Readings, replacing: Int[np.ndarray, " k"]) -> Self:
        """With new nodes, the first of which take the places of those that it is `replacing`."""

        def merge(old: Any, new: Any) -> Any:
            merged = np.concatenate([old, new[len(replacing) :]])
            merged[replacing] = new[: len(replacing)]
            return merged

        return dataclasses.replace(
            self,
            nodes=Nodes(*map(merge, self.nodes, nodes)),
            anchors=np.concatenate([self.anchors, found.anchors]),
            blind_below=max(self.blind_below, found.blind_below),
            nan_count=self.nan_count + found.nan_count,
            nan_example=self.nan_example or found.nan_example,
            flaw=self.flaw or found.flaw,
        )


def _as_indices(found: Readings) -> tuple[Vector, Vector, Int[np.ndarray, " n"]]:
    pf, error = np.nan_to_num(found.pf), np.nan_to_num(found.error)
    rare, limit = pf < 0.5, 2 * error >= np.minimum(pf, 1 - pf)
    beta = -ndtri((pf + limit * np.where(rare, 3, -3) * error).clip(1e-300, 1 - 1e-16))
    kind = np.where(limit, np.where(rare, Kind.LOWER_LIMIT, Kind.UPPER_LIMIT), Kind.VALUE)
    kind = np.where(found.doubtful, Kind.DOUBTFUL, kind)
    return beta, np.where(kind == Kind.VALUE, error / normal_pdf(beta), np.nan), kind


def read_nodes(
    g: LimitState,
    inputs: Inputs,
    z: Points,
    relevance: Vector,
    inner: Method | None,
    run: Run,
    target_cov: float,
) -> tuple[Nodes, Readings]:
    settings, valid = settings_at(inputs, z)
    nothing = np.full(len(z), np.nan)
    kinds = np.full(len(z), int(Kind.NO_DISTRIBUTION))
    nodes = Nodes(z, nothing, nothing.copy(), kinds, np.zeros(len(z)))
    if not valid.any():
        return nodes, Readings(nothing, nothing, ~valid, nothing, 0, 0, "", z[:0])
    sites = Sites(g, inputs, take(settings, valid), z[valid], relevance[valid])
    # NaN is judged later, by its weight under each posterior.
    lenient = run._replace(strict=False)

    def read() -> Readings:
        if inner is None:
            return shared_sample.read(sites, lenient, target_cov)
        return readings.read(sites, inner, lenient)

    given = sites, inner, target_cov, run
    found = once(read, Work("readings", given, lambda found: found.nan_share, run.strict))
    nodes.beta[valid], nodes.error[valid], nodes.kind[valid] = _as_indices(found)
    nodes.beta[nodes.kind == Kind.DOUBTFUL], nodes.nan_share[valid] = np.nan, found.nan_share
    return nodes, found


@eqx.filter_jit
def _margins(g: LimitState, x: dict[str, Array]) -> Array:
    return jax.vmap(lambda one: g.cut_sets.by_set(g.margins(one)))(x)


@eqx.filter_jit
def _samples(inputs: Inputs, settings: joint.Setting, u: Any) -> dict[str, Array]:
    return jax.vmap(eqx.Partial(joint.sample_from_normal, inputs))(settings, jnp.asarray(u))[0]


def take_witness(g: LimitState, inputs: Inputs, nodes: Nodes) -> Witness:
    """Some samples are typical, and some far out, where a change to one branch of g would show."""
    rng, usable = np.random.default_rng(0), nodes.kind != Kind.NO_DISTRIBUTION
    picks = rng.choice(np.flatnonzero(usable) if usable.any() else 1, _WITNESSES)
    u = np.linspace(1, 4, _WITNESSES)[:, None] * rng.normal(
        size=(_WITNESSES, joint.dimension(inputs))
    )
    x = jax.tree.map(np.asarray, _samples(inputs, settings_at(inputs, nodes.z[picks])[0], u))
    return Witness(x, np.asarray(_margins(g, x)))


def check_witness(g: LimitState, witness: Witness) -> int:
    """Raises unless `g` is the limit state that the nodes came from. Returns the calls made."""
    margins, then = np.asarray(_margins(g, witness.x)), witness.margins
    scale = np.median(np.abs(np.nan_to_num(then, posinf=0, neginf=0)), axis=0)
    if margins.shape != then.shape or not np.isclose(margins, then, 1e-6, 1e-6 * scale, True).all():
        raise another_model()
    return len(margins)


def another_model() -> InputError:
    return InputError(
        "This is not the limit state that the result came from: it gives other values. Runs of "
        "two models cannot be mixed, so call failure_distribution again."
    )
