"""Why a posterior is not ok, and what to try, whatever the sampler."""

from collections.abc import Mapping

from rua_jax.result import Status

PROBLEMS: Mapping[Status, str] = {
    Status.BAD_PARAMETERS: (
        "No draw of the unknowns gave valid distributions. Check that the ranges of parameters, "
        "moments and correlations can hold together, and that staircases have enough bins."
    ),
    Status.ALL_IMPOSSIBLE: (
        "The likelihood is zero for every draw from the prior. If it compares samples, the "
        "simulations do not overlap the observations, even when led towards them: check the "
        "model, the units, the supports and the width."
    ),
    Status.TOO_FEW_POSSIBLE: (
        "Too few draws from the prior are possible, or give simulations that overlap the "
        "observations. Give the method more samples, or narrow the prior."
    ),
    Status.COARSE_BINS: (
        "The simulations spread so far that the observations fill less than one bin, where the "
        "distance cannot see them. Narrow the prior, add bins, or use SyntheticLikelihood."
    ),
    Status.POOR_FIT: (
        "The model cannot fit the data: neighbouring residuals are alike, so the errors are not "
        "independent and the intervals are too narrow. Improve the model, or thin the data."
    ),
    Status.MISSED_REGION: (
        "Separate solutions give the same outputs, and under jit or vmap their supports cannot be "
        "split. Call calibrate directly, or narrow the supports to one solution."
    ),
    Status.STAGE_LIMIT: (
        "The posterior was not reached within max_stages, so the samples are too wide. Raise "
        "max_stages, or narrow the prior."
    ),
}
