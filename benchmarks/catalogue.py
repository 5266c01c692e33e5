"""Every case of the suite, by part. Reading this imports neither JAX nor a peer."""

from benchmarks.suite.records import Aim
from benchmarks.suite.selection import LEFT_OUT, Case, in_parts


def _curve(usual: int) -> tuple[int, ...]:
    return usual, 3 * usual, 10 * usual


def _times(ratio: float) -> Aim:
    return Aim(kind="speed-up", value=ratio)


def _within(seconds: float) -> Aim:
    return Aim(kind="seconds", value=seconds)


_KERNELS = [
    Case(
        "random",
        "Normal random numbers",
        "kernels:random_numbers",
        _curve(2**23),
        "draws",
        tiny=2**17,
    ),
    Case("normal-cdf", "The normal CDF", "kernels:normal_cdf", _curve(2**22), "values", tiny=2**16),
    Case(
        "binning",
        "Binning 1,500 points in three dimensions",
        "kernels:bhattacharyya",
        _curve(2048),
        "distances",
        _times(30),
        tiny=64,
        quick=(32, 96, 320),
    ),
    Case(
        "staircase",
        "A staircase of 50 bins",
        "kernels:staircase_solve",
        _curve(32_768),
        "solves",
        _times(100),
        tiny=1024,
    ),
    Case(
        "kriging",
        "Kriging mean and variance, from 200 points",
        "kernels:kriging_prediction",
        _curve(100_000),
        "queries",
        _times(4),
        tiny=2000,
    ),
]

_WHOLE_JOBS = [
    Case(
        "first-monte-carlo",
        "A first analysis, by Monte Carlo",
        "whole_jobs:first_analysis",
        (2,),
        "variables",
        _within(3),
        {"method": "MonteCarlo"},
        quick=(2,),
    ),
    Case(
        "first-default",
        "A first analysis, by the default method",
        "whole_jobs:first_analysis",
        (2,),
        "variables",
        _within(3),
        {"method": "default"},
    ),
    Case("main-job", "The main job", "whole_jobs:main_job", (68,), "panels", _within(15)),
]

_RELIABILITY = [
    Case(
        "frame-numpy",
        "Monte Carlo on Betz's frame, against NumPy",
        "reliability:frame",
        _curve(20_000_000),
        "samples",
        _times(5),
        {"against": "NumPy"},
        tiny=500_000,
    ),
    Case(
        "frame-openturns",
        "Monte Carlo on Betz's frame, against OpenTURNS",
        "reliability:frame",
        (20_000_000,),
        "samples",
        _times(40),
        {"against": "OpenTURNS"},
        tiny=500_000,
    ),
    Case(
        "subset",
        "Subset simulation on RP107",
        "reliability:sampler",
        _curve(10_000),
        "a level",
        _times(10),
        {"method": "SubsetSimulation", "problem": "RP107", "keys": 150},
        quick=(5000,),
    ),
    Case(
        "importance",
        "Importance sampling on RP8",
        "reliability:sampler",
        _curve(10_000),
        "samples",
        options={"method": "ImportanceSampling", "problem": "RP8", "keys": 60},
    ),
    Case(
        "lines",
        "Line sampling on RP8",
        "reliability:sampler",
        _curve(1000),
        "lines",
        options={"method": "LineSampling", "problem": "RP8", "keys": 60},
    ),
    Case(
        "cross-entropy",
        "Cross-entropy on RP8",
        "reliability:sampler",
        _curve(10_000),
        "a level",
        options={"method": "CrossEntropy", "problem": "RP8", "keys": 60},
    ),
    Case(
        "form",
        "FORM on RP8 under `vmap`, one search",
        "reliability:form",
        _curve(1000),
        "thresholds",
        _times(100),
        {"checked": False},
        tiny=100,
    ),
    Case(
        "form-checked",
        "FORM on RP8 under `vmap`, with nine starts and the check",
        "reliability:form",
        (1000,),
        "thresholds",
        _times(100),
        {"checked": True},
        tiny=100,
    ),
    Case(
        "sorm", "SORM on RP8 under `vmap`", "reliability:sorm", _curve(400), "thresholds", tiny=100
    ),
    Case(
        "default",
        "The default method on RP8",
        "reliability:default_method",
        _curve(2500),
        "as 1 / cov²",
    ),
    Case(
        "akmcs",
        "AKMCS on RP22",
        "reliability:surrogate",
        _curve(2500),
        "as 1 / cov²",
        options={"method": "AKMCS", "problem": "RP22"},
    ),
    Case(
        "akmcmc",
        "AKMCMC on RP28",
        "reliability:surrogate",
        _curve(20_000),
        "a level",
        options={"method": "AKMCMC", "problem": "RP28"},
    ),
]

_CALIBRATION = [
    Case(
        "tmcmc-12",
        "TMCMC in 12 dimensions",
        "inference:tmcmc",
        _curve(1000),
        "particles",
        _times(3),
        {"problem": "12 dimensions", "keys": 150},
    ),
    Case(
        "tmcmc-building",
        "TMCMC on the two-storey building",
        "inference:tmcmc",
        (1000,),
        "particles",
        _times(3),
        {"problem": "building, two modes", "keys": 200},
    ),
    Case(
        "bus",
        "BUS on the two-storey building",
        "inference:by_levels",
        _curve(2000),
        "a level",
        options={"method": "BUS", "keys": 10},
    ),
    Case(
        "akbus",
        "AKBUS on the two-storey building",
        "inference:by_levels",
        _curve(2000),
        "draws",
        options={"method": "AKBUS", "keys": 1},
    ),
    Case(
        "nuts",
        "NUTS in 12 dimensions",
        "inference:nuts",
        _curve(2000),
        "draws",
        options={"keys": 10},
    ),
    Case(
        "likelihood",
        "A Bhattacharyya likelihood",
        "bhattacharyya:likelihood",
        (1000,),
        "particles",
        _times(10),
    ),
    Case(
        "bhattacharyya",
        "A whole Bhattacharyya calibration",
        "bhattacharyya:calibration",
        _curve(500),
        "particles",
        _times(20),
    ),
]

_BATCH = [
    Case("fleet", "A batch of calibrations", "batch:fleet", _curve(30), "data sets"),
]


def _gradient(name: str, method: str, sizes: tuple[int, ...], tolerance: float) -> Case:
    title = f"The dome's gradient, by {'the default method' if method == 'Automatic' else method}"
    options = {"method": method, "tolerance": tolerance}
    return Case(
        name, title, "design:gradient", sizes, "variables", Aim(kind="cost", value=5), options
    )


def _design(name: str, method: str, **options: bool) -> Case:
    return Case(
        name,
        f"Sizing a cantilever, by {method}",
        "design:beam",
        (20,),
        "segments",
        _times(50),
        options,
    )


def _update(name: str, sizes: tuple[int, ...], keys: int) -> Case:
    title = f"Li: updating the {name.replace('-', ' ').replace('two mass', 'two-mass')}"
    return Case(
        name,
        title,
        "updating:update",
        sizes,
        "inspections",
        _times(1000),
        {"name": name, "keys": keys},
        tiny_options={"keys": 1, "most_peer_calls": 1e8},
    )


def _double_loop(problem: str, title: str, sizes: tuple[int, ...]) -> Case:
    return Case(
        f"loop-{problem}",
        f"A double loop on {title}",
        "double_loop:double_loop",
        sizes,
        "samples at 500 places",
        _times(5),
        {"problem": problem},
    )


_DESIGN = [
    _gradient("gradient-default", "Automatic", (120,), 0.1),
    _gradient("gradient-form", "FORM", (12, 40, 120), 0.1),
    _design("cantilever", "the default method", by_lines=False, slow_peers=False),
]

_DOUBLE_LOOP = [
    _double_loop("staircases", "six staircase p-boxes", (10_000,)),
    _double_loop("portal", "six normal and Gumbel p-boxes", _curve(10_000)),
    _double_loop("graded", "Betz's frame", (10_000,)),
]

_UPDATING = [_update("tension-bar", (2,), 6), _update("corroded-beam", (2, 10, 50), 3)]

# Li's examples are under updating, and Kitahara's two-storey building is under calibration.
_PAPERS = [
    Case(
        "proof-load",
        "Betz: the frame after its proof load",
        "reliability:proof_load",
        _curve(10_000_000),
        "samples",
        tiny=2_000_000,
    ),
    Case(
        "pier",
        "Kitahara: the pier's 40,000 steps",
        "papers:pier_histories",
        _curve(128),
        "histories",
        _times(100),
    ),
    Case(
        "portal-frame",
        "Wang: the portal frame's bounds",
        "papers:portal_frame",
        _curve(2**16),
        "samples",
    ),
    Case(
        "ageing",
        "Wang: the ageing structure's bounds",
        "papers:ageing_structure",
        _curve(200),
        "grid points",
    ),
]

# Each takes about a minute or more, in its peers, in compiling or in running.
_SLOW_EXTRAS = [
    Case(
        "three-masses",
        "Kitahara: calibrating the three masses",
        "papers:three_masses",
        (500,),
        "systems",
    ),
    Case(
        "subset-large",
        "Subset simulation on RP107, with large levels",
        "reliability:sampler",
        (50_000,),
        "a level",
        _times(10),
        {"method": "SubsetSimulation", "problem": "RP107", "keys": 100},
    ),
    _update("two-mass-oscillator", (2,), 6),
    _update("dome", (2,), 6),
    _gradient("gradient-lines", "LineSampling", (120,), 0.1),
    _gradient("gradient-subset", "SubsetSimulation", (120,), 0.3),
    _design("cantilever-lines", "line sampling", by_lines=True, slow_peers=True),
]

CASES = in_parts(
    {
        "kernels": _KERNELS,
        "whole-jobs": _WHOLE_JOBS,
        "reliability": _RELIABILITY,
        "calibration": _CALIBRATION,
        "batch": _BATCH,
        "design": _DESIGN,
        "double-loop": _DOUBLE_LOOP,
        "updating": _UPDATING,
        "papers": _PAPERS,
        LEFT_OUT: _SLOW_EXTRAS,
    }
)
