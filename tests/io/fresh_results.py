"""A small result of every kind. Those in `format_1/` were made by these recipes."""

import functools
import warnings

import jax.numpy as jnp
import numpy as np
from scipy import stats

import rua_jax as rua

UNIT = rua.Inputs({"x": rua.Normal(mean=0, std=1)})
RANGED = rua.Inputs({"x": rua.Normal(mean=rua.Interval(-0.5, 0.5), std=rua.Interval(0.8, 1.2))})
PRIOR = rua.Inputs({"r": rua.Normal(mean=rua.Normal(mean=1.5, std=0.3), std=1)})
PAIR = rua.Inputs({"x": rua.Normal(mean=0, std=1), "load": rua.LogNormal(mean=[1, 2], std=0.2)})
MOMENTS = rua.Inputs({"x": rua.Moments(mean=0, std=1, low=-6, high=6)})
SCORES = stats.norm.ppf((np.arange(30) + 0.5) / 30)
DATA = {"y": 0.1 + SCORES}
FEW, COUNTED = rua.TMCMC(200), rua.MonteCarlo(2000)


def margin(x):
    return 2 - x["x"]


def both(x):
    return {"up": 2 - x["x"], "down": 2.5 + x["x"]}


def model(x):
    return {"y": x["x"]}


def log_likelihood(x):
    return -((x["x"] - 1) ** 2) / 2


def probability(method, g=margin, inputs=UNIT, **options):
    return lambda: rua.failure_probability(g, inputs, method, key=7, throw=False, **options)


def bounds(method, inputs=RANGED, g=margin, **options):
    return lambda: rua.failure_bounds(g, inputs, method, key=7, throw=False, **options)


def calibrated(likelihood=None, inputs=RANGED, model=model, data=DATA, method=FEW, **options):
    return lambda: rua.calibrate(
        model, inputs, data, method, likelihood=likelihood, key=7, throw=False, **options
    )


def designed(inputs, **options):
    return lambda: rua.optimize_design(
        lambda d: d["size"],
        lambda x: x["size"] - x["x"],
        inputs,
        {"size": rua.Interval(1, 2.9)},
        rua.FORM(),
        throw=False,
        **{"target_pf": 0.05} | options,
    )


def numpyro_posterior():
    import numpyro
    from numpyro import distributions

    def sites():
        mean = numpyro.sample("mean", distributions.Normal(np.zeros(2), 1.0))
        numpyro.sample("y", distributions.Normal(mean, 1.0), obs=np.array([1.0, -1.0]))

    return rua.infer(rua.NumPyroModel(sites), rua.NUTS(400, chains=2, warmup=100), throw=False)


def noisy():
    priors = {"x": rua.Normal(mean=0, std=1), "slope": rua.Normal(mean=1, std=0.2)}
    load = rua.Gumbel(mean=lambda x: 1 + x["x"] ** 2, std=0.2)
    inputs = rua.Inputs(priors | {"load": load}, copula=rua.ClaytonCopula("x", "slope", tau=0.3))
    errors = rua.GaussianError({"y": rua.Interval(0.5, 2)})
    return calibrated(errors, inputs, lambda x: {"y": x["x"] * x["slope"]})()


def split():
    inputs = rua.Inputs({"x": rua.Staircase(low=-3, high=3)})
    data = {"y": (2 + 0.2 * SCORES) ** 2}
    return calibrated(None, inputs, lambda x: {"y": x["x"] ** 2}, data, rua.TMCMC(100))()


def poisson():
    loads = rua.PoissonLoads(
        lambda x, t: 5 + x["x"] - 0.1 * t, load=rua.Normal(mean=1, std=1), rate=1.0, times=[1, 5]
    )
    return bounds(rua.MomentLP(), MOMENTS, loads)()


def batch():
    datasets = {"north": DATA, "gap": {"y": [np.nan, 1.0]}, "far": {"y": 9 + SCORES}}
    return rua.calibrate_batch(model, RANGED, datasets, rua.TMCMC(100), key=7)


def updated(method):
    first = {"r": [0.3, 0.9]}
    return lambda: rua.failure_distribution(lambda x: x["r"], PRIOR, method).update(first)


def abc(distance):
    return calibrated(rua.ABC(distance, width=0.2, simulations=256), method=rua.TMCMC(60))


def nowhere(x):
    return {name: jnp.sqrt(value) for name, value in both(x).items()}


RECIPES = {
    "automatic": probability(rua.Automatic(target_cov=0.1)),
    "monte_carlo": probability(rua.MonteCarlo(2000, target_pf=0.1), both),
    "form": probability(rua.FORM(), lambda x: both(x) | {"sum": 4 - x["load"].sum()}, PAIR),
    "sorm": probability(rua.SORM()),
    "importance_sampling": probability(rua.ImportanceSampling(500)),
    "cross_entropy": probability(rua.CrossEntropy(500)),
    "line_sampling": probability(rua.LineSampling(20)),
    "subset_given": probability(rua.SubsetSimulation(1000), given=lambda x: x["x"] > 0),
    "akmcs": probability(rua.AKMCS(20_000, target_cov=0.1)),
    "akmcmc": probability(rua.AKMCMC(20_000)),
    "probability_nan": probability(COUNTED, nowhere),
    "counts": lambda: fresh("monte_carlo").counts((1, 50)),
    "infer_bus": lambda: rua.infer(log_likelihood, UNIT, rua.BUS(200), throw=False),
    "infer_akbus": lambda: rua.infer(log_likelihood, UNIT, rua.AKBUS(200), throw=False),
    "infer_nan": lambda: rua.infer(lambda x: jnp.log(x["x"]), UNIT, FEW, throw=False),
    "numpyro_nuts": numpyro_posterior,
    "calibrate": calibrated(),
    "calibrate_noisy": noisy,
    "calibrate_modes": split,
    "abc_bhattacharyya": abc(rua.Bhattacharyya()),
    "abc_own_distance": abc(lambda seen, made: jnp.abs(seen.mean() - made.mean())),
    "batch": batch,
    "comparison": lambda: rua.compare_models(
        {"plain": fresh("calibrate"), "shifted": calibrated(data=DATA, method=rua.TMCMC(100))()}
    ),
    "double_loop": bounds(rua.DoubleLoop(COUNTED, draws=8, search="sample")),
    "interval_monte_carlo": bounds(rua.IntervalMonteCarlo(samples=2000)),
    "moment_lp": bounds(rua.MomentLP(), MOMENTS),
    "moment_lp_times": poisson,
    "niss": bounds(rua.NISS(20_000, target_cov=0.2)),
    "fuzzy": bounds(
        rua.DoubleLoop(rua.FORM(), draws=8, search="sample"),
        rua.Inputs({"x": rua.Normal(mean=rua.Fuzzy(-0.5, 0, 0.5), std=1)}),
        alphas=[0, 0.5],
    ),
    "sobol": lambda: rua.sensitivity(
        lambda x: both(x) | {"sum": x["x"] + x["load"].sum()}, PAIR, rua.Sobol(8192)
    ),
    "sobol_slice": lambda: fresh("sobol")["sum"],
    "pinching": lambda: rua.sensitivity(both, RANGED, rua.Pinching(segments=3, draws=8)),
    "output_bounds": lambda: rua.output_bounds(both, RANGED, draws=8, samples=200),
    "output_bounds_nan": lambda: rua.output_bounds(nowhere, RANGED, samples=200, throw=False),
    "failure_modes": lambda: rua.failure_modes(both, RANGED, draws=8, samples=2000, likeliest=3),
    "gradient": lambda: rua.failure_gradient(margin, UNIT, rua.ImportanceSampling(500)),
    "design": designed(UNIT, check=COUNTED, constraints=lambda d: {"room": 2.5 - d["size"]}),
    "design_belief": designed(RANGED, quantile=0.9, check=rua.Sampling(draws=100, samples=2048)),
    "design_infeasible": designed(UNIT, check=COUNTED, target_pf=1e-5),
    "grid": updated(rua.SparseGrid(3, inner=rua.MonteCarlo(400_000))),
    "sampling": updated(rua.Sampling(draws=300)),
}


@functools.cache
def fresh(name):
    with warnings.catch_warnings(action="ignore", category=rua.AnalysisWarning):
        return RECIPES[name]()
