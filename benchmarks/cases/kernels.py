"""The kernels, each with the work that it cannot avoid.

An addition, a product, a comparison, a quotient or a root is one operation. So is one on 32-bit
integers: a vector holds twice as many of those, but has no fused multiply-add. Bytes are the inputs
read once and the outputs written once. Copies, padding and further iterations count as waste.
"""

import collections
import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from numpy.polynomial import legendre
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist

from benchmarks.cases.judges import SIGMAS
from benchmarks.peers.binning import histogram_distance
from benchmarks.suite.contest import Contest, Peer, Side, each, require
from benchmarks.suite.records import Work
from rua_jax.execution.chunks import chunk_size, map_rows
from rua_jax.kernels import binning, kriging, random, special, staircase
from rua_jax.kernels.moments import moments_from_normal
from rua_jax.tracing import as_stream

# An exponential, a logarithm or a sine to 16 digits: a polynomial of degree ten.
_ELEMENTARY = 20
_BLOCK = 8192
# So many answers are checked against the truth, which is slow.
_CHECKED = 200


def _chunk(rows: int, on_a_cpu: int) -> int:
    """An accelerator takes chunks as much larger as the library would give it."""
    return chunk_size(rows, _BLOCK // on_a_cpu)


def _power_sums(draws: Any) -> Any:
    return draws.sum(), draws @ draws


def _our_block(stream: random.Stream, number: jax.Array) -> Any:
    return _power_sums(random.normal(random.substream(stream, number), (_BLOCK,)))


def _jax_block(number: jax.Array) -> Any:
    return _power_sums(jax.random.normal(jax.random.key(number), (_BLOCK,), jnp.float64))


def random_numbers(size: int) -> Contest:
    """Each block is summed while it is in the cache, as an analysis would use it."""
    blocks, chunk = np.arange(size // _BLOCK), _chunk(size // _BLOCK, 1)
    count, ours = len(blocks) * _BLOCK, eqx.Partial(_our_block, as_stream(0))

    def miss(sums: Sequence[np.ndarray]) -> float:
        return max(abs(np.sum(sums[0])), abs(np.sum(sums[1]) - count) / 2**0.5) / count

    def by_numpy(key: int) -> np.ndarray:
        rng, buffer = np.random.Generator(np.random.SFC64(key)), np.empty(_BLOCK)
        return np.transpose([_power_sums(rng.standard_normal(out=buffer)) for _ in blocks])

    judge = each(miss, SIGMAS / count**0.5)
    # A pair takes a Threefry block (20 rounds of 3, and 6 keys of 2), a logarithm, a sine, a
    # cosine, a root and 3 products. The sums add 3 for each draw. Nothing need leave the cache.
    operations = (72 + 3 * _ELEMENTARY + 4) / 2 + 3
    return Contest(
        Side(lambda _: map_rows(ours, blocks, chunk), judge),
        "that of the mean or of the deviation, whichever is greater",
        {
            "NumPy's SFC64": lambda: Peer(by_numpy, judge),
            "`jax.random`": lambda: Peer(lambda _: map_rows(_jax_block, blocks, chunk), judge),
        },
        work=Work(operations=operations * count, bytes=0),
    )


def normal_cdf(size: int) -> Contest:
    u = 3 * np.random.default_rng(0).standard_normal(size)

    def miss(values: np.ndarray) -> float:
        exact = [math.erfc(-x / math.sqrt(2)) / 2 for x in u[: 10 * _CHECKED]]
        return np.abs(values[: len(exact)] / exact - 1).max()

    judge = each(miss, 1e-12)
    return Contest(
        Side(lambda _: map_rows(special.ndtr, u, chunk_size(size)), judge),
        "the greatest relative one, against the C library's erfc",
        {"SciPy": lambda: Peer(lambda _: scipy.special.ndtr(u), judge)},
        # An exponential, and a rational function that costs as much.
        work=Work(operations=2 * _ELEMENTARY * size, bytes=16 * size),
    )


def _distance_by_counting(observed: np.ndarray, simulated: np.ndarray, bins: int) -> float:
    both = np.hstack([observed, simulated]).T
    cells = np.minimum((both - both.min(axis=0)) / np.ptp(both, axis=0) * bins // 1, bins - 1)
    p, q = (collections.Counter(map(tuple, own)) for own in np.split(cells, [observed.shape[1]]))
    return -math.log(sum(math.sqrt(p[cell] * q[cell] / p.total() / q.total()) for cell in p))


def bhattacharyya(size: int) -> Contest:
    """1,000 simulated against 500 observed points in three dimensions, 5 bins each."""
    rng, few = np.random.default_rng(0), min(size, _CHECKED)
    observed, simulated = rng.normal(size=(3, 500)), rng.normal(size=(size, 3, 1000))
    distance = eqx.Partial(binning.bhattacharyya, observed, bins=5)

    def miss(distances: Sequence[float]) -> float:
        exact = [_distance_by_counting(observed, own, 5) for own in simulated[:20]]
        return np.abs(np.divide(distances[:20], exact) - 1).max()

    def by_numpy() -> Peer:
        return Peer(
            lambda _: [histogram_distance(observed, own, 5) for own in simulated[:few]],
            each(miss, 1e-10),
            few,
            agree=lambda ours, theirs: assert_allclose(ours[:few], theirs, rtol=1e-10),
        )

    # Two comparisons for each simulated coordinate. The edges move, so all 1,500 points are placed
    # anew: 4 operations a coordinate, and an increment. Then 3 for each of 125 cells.
    operations = 2 * 3000 + 1500 * (3 * 4 + 1) + 3 * 125
    return Contest(
        Side(lambda _: map_rows(distance, simulated, _chunk(size, 8)), each(miss, 1e-10), size),
        "the greatest relative one, against counting in plain Python",
        {"`numpy.histogramdd`": by_numpy},
        work=Work(operations=operations * size, bytes=simulated.nbytes),
    )


def _moments_of(masses: np.ndarray) -> np.ndarray:
    """Three Gauss points a bin are exact for these powers."""
    (nodes, weights), bins = legendre.leggauss(3), masses.shape[1]
    x = ((np.arange(bins)[:, None] + (nodes + 1) / 2) / bins).ravel()
    shares = np.kron(masses, weights / 2)
    mean = shares @ x
    second, third, fourth = ((shares * (x - mean[:, None]) ** k).sum(axis=1) for k in (2, 3, 4))
    return np.column_stack([mean, second, third / second**1.5, fourth / second**2])


def staircase_solve(size: int) -> Contest:
    """Draws from the prior, 50 bins; a fifth of them cannot be realised, on either side."""
    z, bins, few = np.random.default_rng(0).normal(size=(size, 4)), 50, min(size, 1000)
    moments = np.asarray(jax.vmap(moments_from_normal)(z)[0])
    solve = eqx.Partial(staircase.solve, bins=bins)

    def miss(masses: np.ndarray, feasible: np.ndarray) -> float:
        masses, asked = masses[:few][feasible[:few]], moments[:few][feasible[:few]]
        require(len(masses) > few / 2 and masses.min() > -1e-9, "masses are missing or negative")
        return (np.abs(_moments_of(masses) - asked) / np.maximum(np.abs(asked), 1)).max()

    def agree(ours: staircase.Solution, theirs: np.ndarray) -> None:
        feasible = ours.feasible[:few]
        assert_array_equal(feasible, np.isfinite(theirs[:, 0]))
        assert_allclose(ours.masses[:few][feasible], theirs[feasible], atol=1e-7)

    def by_quadprog() -> Peer:
        from benchmarks.peers.staircase import StaircaseProgramme

        programme = StaircaseProgramme(bins)
        judge = each(lambda masses: miss(masses, np.isfinite(masses[:, 0])), 1e-5)
        return Peer(lambda _: programme.solve(moments[:few]), judge, few, agree=agree)

    # One Newton step, as if the empty bins were known: for each bin a quartic (8), its sign and 9
    # sums of powers; then a 5 x 5 solve (about 100). No method is known that needs only the one.
    operations = bins * (8 + 1 + 9) + 100
    judge = each(lambda found: miss(found.masses, found.feasible), 1e-5)
    return Contest(
        Side(lambda _: map_rows(solve, moments, _chunk(size, 64)), judge, size),
        "the greatest in the four moments of the masses",
        {"quadprog": by_quadprog},
        work=Work(operations=operations * size, bytes=8 * (4 + bins) * size),
    )


def _ordinary_kriging(points: np.ndarray, values: np.ndarray, queries: np.ndarray) -> np.ndarray:
    """The mean, and the deviation over that of the process, from the textbook's bordered system."""
    system = np.pad(np.exp(-cdist(points, points, "sqeuclidean") / 2), (0, 1), constant_values=1)
    system[-1, -1] = 0
    sides = np.vstack([np.exp(-cdist(points, queries, "sqeuclidean") / 2), np.ones(len(queries))])
    weights = np.linalg.solve(system, sides)
    return np.array([values @ weights[:-1], np.sqrt(1 - (weights * sides).sum(axis=0))])


def kriging_prediction(size: int) -> Contest:
    """Mean and variance from 200 points in five dimensions, both sides in chunks."""
    rng, count, dimension = np.random.default_rng(0), 200, 5
    points, queries = rng.normal(size=(count, dimension)), rng.normal(size=(size, dimension))
    values, lengths = np.sin(points.sum(axis=1)), np.linspace(0.8, 1.2, dimension)
    samples = kriging.Samples(points, values, np.int64(count))
    surrogate = kriging.fit("gaussian", "constant", samples, np.log(lengths))
    predict, scale = (
        eqx.Partial(kriging.Kriging.predict, surrogate),
        float(surrogate.variance) ** 0.5,
    )
    blocks = queries.reshape(-1, 400, dimension).swapaxes(1, 2)

    def standard(ours: Any) -> np.ndarray:
        return np.array([ours[0].ravel(), ours[1].ravel() / scale])

    def miss(found: np.ndarray) -> float:
        exact = _ordinary_kriging(points / lengths, values, queries[:_CHECKED] / lengths)
        return np.abs(found[:, :_CHECKED] - exact).max()

    def by_scikit_learn() -> Peer:
        from sklearn.gaussian_process import GaussianProcessRegressor, kernels

        # A large constant in the kernel is scikit-learn's way to an unknown constant trend.
        peer = GaussianProcessRegressor(kernels.RBF(lengths) + 1e5, optimizer=None)
        peer.fit(points, values)
        parts = np.split(queries, size // 1000)
        return Peer(
            lambda _: np.hstack([peer.predict(part, return_std=True) for part in parts]),
            each(miss, 1e-4),
            agree=lambda ours, theirs: assert_allclose(standard(ours), theirs, atol=1e-4),
        )

    # For each training point: a distance as a dot product, an exponential, a row of a triangular
    # product (count, on average), and a multiply-add each for the mean, the trend and the variance.
    operations = count * (2 * dimension + _ELEMENTARY + count + 6)
    judge = each(lambda ours: miss(standard(ours)), 1e-6)
    return Contest(
        Side(lambda _: map_rows(predict, blocks, _chunk(len(blocks), 1)), judge),
        "the greatest in the mean or the deviation, against a direct solve",
        {"scikit-learn": by_scikit_learn},
        work=Work(operations=operations * size, bytes=8 * (dimension + 2) * size),
    )
