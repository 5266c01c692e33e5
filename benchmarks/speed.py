"""The kernels and the reliability methods against their peers, in one run.

pip install ".[benchmarks]" && python -m benchmarks.speed
"""

from collections.abc import Iterator

import equinox as eqx
import jax
import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

import rua_jax as rua
from benchmarks import peers
from benchmarks.calibration_races import tmcmc_race
from benchmarks.pier_races import pier_race
from benchmarks.race import Race, Side, report
from benchmarks.reliability_races import form_races, kriging_race, subset_race
from rua_jax.calibration.simulation import Simulator, pose
from rua_jax.examples.crack_growth import model, simulation
from rua_jax.execution.chunks import map_rows
from rua_jax.execution.model import Model
from rua_jax.execution.settings import settings_from_normal
from rua_jax.kernels import binning, staircase
from rua_jax.kernels.moments import moments_from_normal
from rua_jax.tracing import as_stream
from rua_jax.variables.staircase import MOMENTS
from tests.problems import FRAME_PF, frame, frame_inputs
from tests.statistics import assert_share


def staircase_race(rng: np.random.Generator) -> Race:
    """Draws from the prior, 50 bins; a fifth of them cannot be realised, on either side."""
    moments = np.asarray(jax.vmap(moments_from_normal)(rng.normal(size=(32_768, 4)))[0])
    programme, solve = peers.StaircaseProgramme(50), eqx.Partial(staircase.solve, bins=50)

    def check(ours: staircase.Solution, theirs: np.ndarray) -> None:
        feasible = ours.feasible[: len(theirs)]
        assert_array_equal(feasible, np.isfinite(theirs[:, 0]))
        assert_allclose(ours.masses[: len(theirs)][feasible], theirs[feasible], atol=1e-7)

    ours = Side(lambda: map_rows(solve, moments, 64), len(moments))
    return Race(
        "Staircase solve: quadprog",
        50,
        ours,
        Side(lambda: programme.solve(moments[:1000]), 1000),
        check,
    )


def binning_race(rng: np.random.Generator) -> Race:
    """1,000 simulated against 500 observed points in three dimensions, 5 bins each."""
    observed, simulated = rng.normal(size=(3, 500)), rng.normal(size=(2048, 3, 1000))
    distance = eqx.Partial(binning.bhattacharyya, observed, bins=5)
    return Race(
        "Binning: numpy.histogramdd",
        20,
        Side(lambda: map_rows(distance, simulated, 8), len(simulated)),
        Side(lambda: [peers.histogram_distance(observed, s, 5) for s in simulated[:200]], 200),
        lambda ours, theirs: assert_allclose(ours[:200], theirs, rtol=1e-10),
    )


def frame_races() -> Iterator[Race]:
    inputs, method = frame_inputs(), rua.MonteCarlo(20_000_000)
    ours = Side(
        lambda: rua.failure_probability(frame, inputs, method, progress=False).pf, method.samples
    )
    for name, target, peer, samples in (
        ("NumPy", 3, peers.numpy_frame, 5_000_000),
        ("OpenTURNS, symbolic g", 20, eqx.Partial(peers.openturns_frame, symbolic=True), 1_000_000),
        ("OpenTURNS, NumPy g", 20, eqx.Partial(peers.openturns_frame, symbolic=False), 1_000_000),
    ):

        def check(mine: float, theirs: float, samples: int = samples) -> None:
            assert_share(mine, FRAME_PF[0.0], method.samples)
            assert_share(theirs, FRAME_PF[0.0], samples)

        yield Race(
            f"Monte Carlo on the frame: {name}",
            target,
            ours,
            Side(eqx.Partial(peer, samples), samples),
            check,
        )


def likelihood_race(rng: np.random.Generator) -> Race:
    """The crack-growth example: two staircases, a copula and 1,024 simulations a particle."""
    supports = {"log_rate": (-9.3, -8.5), "exponent": (2.2, 3.7)}
    inputs = rua.Inputs(
        {
            name: rua.Staircase(low=low, high=high, prior="uniform")
            for name, (low, high) in supports.items()
        },
        copula=rua.GaussianCopula.unknown(*supports),
    )
    lives = model.lives(simulation.truth().sample(68))
    observed, z = np.array(list(lives.values())), rng.normal(size=(1000, 9))
    traced, likelihood = (
        Model(model.lives, inputs.layout.shapes, "the model"),
        rua.ABC(rua.Bhattacharyya(5), width=0.1),
    )
    problem = pose(Simulator(traced, inputs, tuple(lives), 2), likelihood, observed, as_stream(0))
    # Ours starts from z; the peer is handed the moments, and so does a little less.
    theta = settings_from_normal(inputs, z)[0].theta
    moments = [
        (np.column_stack([theta[f"{name}.{key}"] for key in MOMENTS]) - [low, 0, 0, 0])
        / [high - low, (high - low) ** 2, 1, 1]
        for name, (low, high) in supports.items()
    ]
    peer = peers.CrackGrowthLikelihood(
        list(supports.values()), observed, np.asarray(problem.points.normal), 5, 0.1
    )
    return Race(
        "Bhattacharyya likelihood: NumPy and quadprog",
        10,
        Side(lambda: problem(z), len(z)),
        Side(lambda: peer(moments, theta["corr(log_rate,exponent)"]), len(z)),
        lambda ours, theirs: assert_allclose(ours[0] + ours[1], theirs, rtol=1e-6),
    )


def main() -> None:
    rng = np.random.default_rng(0)
    kernels = [staircase_race(rng), binning_race(rng), *frame_races(), likelihood_race(rng)]
    subsets = [subset_race(10_000, seeds=200), subset_race(50_000, seeds=100)]
    calibration = [tmcmc_race("building, two modes"), tmcmc_race("12 dimensions"), pier_race()]
    report([*kernels, *subsets, kriging_race(rng), *form_races(), *calibration])


if __name__ == "__main__":
    main()
