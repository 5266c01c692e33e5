"""The default way to pf at many nodes: one importance sample, shared by all of them.

The default reliability method runs at anchors: a few likely nodes, and both ends of each axis,
where another way of failing may take over. A mixture is fitted to the failures that it finds, and
then refitted to those of many nodes. The anchors also check the shared sample.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.special import ndtri

from rua_jax.execution.chunks import map_padded
from rua_jax.execution.driver import drive, drive_saved
from rua_jax.execution.resuming.journal import Work
from rua_jax.imprecise.distribution.readings import Readings, Sites, seed_of
from rua_jax.imprecise.faults import describe_nan
from rua_jax.imprecise.rows import take
from rua_jax.imprecise.survey import system_margin
from rua_jax.kernels import mixture
from rua_jax.kernels.fusion import compute_once
from rua_jax.kernels.index_laws import Vector, WeightedSample
from rua_jax.kernels.mixture import Mixture
from rua_jax.kernels.resampling import spread_picks
from rua_jax.kernels.tempered_importance import EvenScores, fair_picks
from rua_jax.reliability.automatic import Automatic
from rua_jax.reliability.estimate import Estimate, NanLog, Run
from rua_jax.reliability.scouting import CHECKED_UP_TO
from rua_jax.reliability.system import LimitState
from rua_jax.result import grave
from rua_jax.variables import joint
from rua_jax.variables.inputs import Inputs

_ANCHOR_METHOD = Automatic(target_cov=0.05, max_calls=1_000_000)
_ANCHORS, _PROBES, _COMPONENTS, _REFITS, _OUTER_WEIGHT = 6, 32, 12, 5, 0.01
# Independent scrambles, whose spread gives the error.
_REPLICATES, _PER_REPLICATE = 8, 1024
_BLOCK = _REPLICATES * _PER_REPLICATE
_MOST_SAMPLES, _MOST_CALLS = 2**21, 2**30
_PLAIN_SHARE, _WIDE_SHARE, _WIDE_STD = 0.125, 0.0625, 2.5
# Effective failures, below which a node's error cannot be believed.
_FEWEST = 25
_SAFE, _FAILED, _NO_VALUE = 0, 1, 2

_MISSED = (
    "The sample that the nodes share does not agree with separate runs at some of them, so it "
    "misses a way of failing. Pass an inner method, as in SparseGrid(inner=rua.Automatic())."
)


def _states(
    g: LimitState, inputs: Inputs, points: Float[Array, "dimension n"], setting: joint.Setting
) -> Int[Array, " n"]:
    def one(u: Array) -> Array:
        x, broken = joint.sample_from_normal(inputs, setting, u)
        return compute_once(lambda: jnp.where(broken, jnp.nan, system_margin(g, x)))

    margins = jax.vmap(one, in_axes=1)(points)
    return jnp.where(jnp.isnan(margins), _NO_VALUE, margins <= 0).astype(jnp.int8)


def _tally(
    g: LimitState, inputs: Inputs, points: Array, weights: Array, setting: joint.Setting
) -> tuple[Array, Array]:
    """Each point's state; and for each replicate the weight that fails, its square, and NaN's."""
    states = compute_once(lambda: _states(g, inputs, points, setting))
    failing, lost = jnp.where(states != _SAFE, weights, 0), jnp.where(states > _FAILED, weights, 0)
    terms = (part.reshape(_REPLICATES, -1) for part in (failing, failing**2, lost))
    return states, jnp.stack([part.sum(axis=1) for part in terms])


class _Source:
    """Blocks of weighted points from a mixture, and what the limit state says of them."""

    def __init__(self, sites: Sites, run: Run) -> None:
        self.sites, self.calls, self.nan_count, self.nan_example = sites, 0, 0, ""
        self.run, self.dimension = run, joint.dimension(sites.inputs)
        self.restart(0)

    def restart(self, label: int) -> None:
        seed = (*seed_of(self.run.stream), label)
        self.sequences = [EvenScores((*seed, k), self.dimension + 1) for k in range(_REPLICATES)]

    def block(self, density: Mixture, chosen: Int[np.ndarray, " nodes"]) -> tuple[Any, ...]:
        """The points, their weights, and the states and sums of `_tally` at the chosen nodes."""
        shares, means, variances = map(np.asarray, density)
        even = np.concatenate([sequence.next(_PER_REPLICATE) for sequence in self.sequences])
        own = np.searchsorted(ndtri(shares.cumsum()[:-1].clip(max=1)), even[:, 0])
        points = means[own] + np.sqrt(variances)[own] * even[:, 1:]
        weights = np.asarray(mixture.importance(density, points))
        g, inputs, settings, *_ = self.sites
        tally = eqx.Partial(_tally, g, inputs, *jax.device_put((points.T.copy(), weights)))
        states, sums = map_padded(tally, take(settings, chosen), 1)
        self.calls += states.size
        lost = sums[:, 2].sum(axis=1) * self.sites.relevance[chosen]
        if lost.any():
            self.nan_count += int((states == _NO_VALUE).sum())
            node = lost.argmax()
            nans = NanLog.of(points, weights * (states[node] == _NO_VALUE))
            problem = self.sites.problem(chosen[node])
            self.nan_example = self.nan_example or describe_nan(problem, nans, self.run)
        return points, weights, states, sums


def _defended(fitted: Mixture | None, dimension: int) -> Mixture:
    """With the inputs' own density, which bounds the weights, and a wide one to explore."""
    centred, unit = np.zeros((_COMPONENTS, dimension)), np.ones((_COMPONENTS, dimension))
    fitted = fitted or Mixture(np.full(_COMPONENTS, 1 / _COMPONENTS), centred, unit)
    shares, means, variances = map(np.asarray, mixture.defended(fitted))
    wide = 1 + (_WIDE_STD**2 - 1) * min(1.0, 8 / dimension)
    return Mixture(
        np.array([_PLAIN_SHARE, _WIDE_SHARE, *(1 - _PLAIN_SHARE - _WIDE_SHARE) * shares]),
        np.concatenate([centred[:2], means]),
        np.concatenate([unit[:1], wide * unit[:1], variances]),
    )


def _fit_density(source: _Source, anchors: list[Estimate], probes: Any) -> Mixture:
    found = [anchor.kept.u for anchor in anchors if anchor.kept.size]
    seeds = np.concatenate(found) if found else np.zeros((1, source.dimension))
    seeds = seeds[np.arange(_BLOCK // 2) * len(seeds) // (_BLOCK // 2)]

    def refit(label: int, points: Any, weights: Vector) -> Mixture:
        start = mixture.scatter(source.run.part(label).stream, points, weights, _COMPONENTS)
        return mixture.refit(start, points, weights, 0.25)

    fitted = refit(0, seeds.repeat(2, axis=0), np.ones(_BLOCK)) if found else None
    for label in range(1, 1 + _REFITS):
        points, weights, states, _ = source.block(_defended(fitted, source.dimension), probes)
        failing = np.where(states != _SAFE, weights, 0.0)
        # A few points must not take all of a node's weight.
        failing = np.minimum(failing, failing.sum(axis=1, keepdims=True) / _FEWEST)
        failing /= np.maximum(failing.sum(axis=1, keepdims=True), 1e-300)
        # This density gives the least sum of the nodes' squared relative errors.
        pooled = np.sqrt(source.sites.relevance[probes].clip(_OUTER_WEIGHT) @ failing**2)
        if pooled.any():
            picks = spread_picks(pooled, _BLOCK - len(seeds))
            kept = np.full(len(seeds), 0.2 * bool(found))
            chances = np.concatenate([np.ones(len(picks)), kept])
            fitted = refit(label, np.concatenate([points[picks], seeds]), chances)
    return _defended(fitted, source.dimension)


class _Sums(NamedTuple):
    samples: int
    weight: Float[np.ndarray, " replicates"]
    tallies: Float[np.ndarray, "nodes 3 replicates"]

    def estimates(self) -> tuple[Vector, Vector]:
        """pf and its standard error. Where failure is the rule, the safe samples say more."""
        failed, squares, _ = self.tallies.sum(axis=2).T
        share = (failed / self.weight.sum())[:, None]
        count = self.samples / _REPLICATES
        each = (self.tallies[:, 0] - share * (self.weight - count)) / count
        pf, error = each.mean(axis=1).clip(0, 1), each.std(axis=1, ddof=1) / _REPLICATES**0.5
        # Too few failures give only a limit, which the plain share of the samples vouches for.
        few = (failed**2 <= _FEWEST * squares) | (pf > 1 - _FEWEST / self.samples)
        return pf, np.where(few, np.minimum(pf, 1 - pf) + 1 / (_PLAIN_SHARE * self.samples), error)


def _typical_cov(sums: _Sums, relevance: Vector) -> float:
    pf, error = sums.estimates()
    return float(WeightedSample.of(error / np.maximum(pf, error + 1e-300), relevance).quantile(0.6))


def _confirmed(anchors: list[Estimate], pf: Vector, error: Vector) -> bool:
    sound = np.array([not grave(anchor.code) for anchor in anchors])
    unsure = ~sound & [not anchor.bound_only for anchor in anchors]
    own, cov = np.array([(anchor.pf, anchor.cov) for anchor in anchors]).T
    apart = np.abs(own - pf) > 5 * np.hypot(np.maximum(own, pf) * cov, error)
    return bool(not (sound & apart).any() and unsure.mean() <= 0.5)


def read(sites: Sites, run: Run, target_cov: float) -> Readings:
    count, source = len(sites.relevance), _Source(sites, run)
    outer = np.concatenate([sites.z.argmin(axis=0), sites.z.argmax(axis=0)])
    anchored, probes = (
        np.union1d(fair_picks(sites.relevance, n), outer) for n in (_ANCHORS, _PROBES)
    )
    anchors: list[Estimate] = drive_saved(
        lambda done: len(done) < len(anchored),
        lambda done: [
            *done,
            sites.estimate(_ANCHOR_METHOD, anchored[len(done)], run.part(~len(done))),
        ],
        list,
        lambda done: f"Sparse grid: searched for failure at {len(done)} of {len(anchored)} nodes",
        run.progress,
        Work("anchors", (sites, run), lambda done: any(anchor.nan_matters for anchor in done)),
    )
    density = _fit_density(source, anchors, probes)
    source.restart(1)
    most = min(_MOST_SAMPLES, _MOST_CALLS // count)

    def unfinished(sums: _Sums) -> bool:
        # Sobol points are evenly spread at powers of two.
        if sums.samples < 2 * _BLOCK or sums.samples & (sums.samples - 1):
            return True
        precise = _typical_cov(sums, sites.relevance) <= target_cov
        return not precise and 2 * sums.samples <= most and bool(sums.tallies.any())

    def step(sums: _Sums) -> _Sums:
        _, weights, _, tallies = source.block(density, np.arange(count))
        weight = weights.reshape(_REPLICATES, -1).sum(axis=1)
        return _Sums(sums.samples + _BLOCK, sums.weight + weight, sums.tallies + tallies)

    # The source's sequences and counts move on with each block, so these stages cannot be saved.
    sums = drive(
        unfinished,
        step,
        _Sums(0, np.zeros(_REPLICATES), np.zeros((count, 3, _REPLICATES))),
        lambda sums: f"Sparse grid: {sums.samples:,} samples at each of {count:,} nodes",
        run.progress,
    )
    (pf, error), (failed, _, lost) = sums.estimates(), sums.tallies.sum(axis=2).T
    return Readings(
        pf=pf,
        error=error,
        doubtful=np.zeros(count, bool),
        nan_share=lost / np.maximum(failed, 1e-300),
        calls=source.calls + sum(int(anchor.calls) for anchor in anchors),
        nan_count=source.nan_count,
        nan_example=source.nan_example,
        anchors=sites.z[anchored[[not grave(a.code) or a.bound_only for a in anchors]]],
        # Plain samples would have shown a way of failing that adds a few per cent to this.
        blind_below=100 / (_PLAIN_SHARE * sums.samples) * (source.dimension > CHECKED_UP_TO),
        flaw="" if _confirmed(anchors, pf[anchored], error[anchored]) else _MISSED,
    )
