"""What `infer` and `calibrate` share: checking the options, and building the posterior."""

from typing import Any

from rua_jax.calibration import tmcmc
from rua_jax.calibration.tmcmc import TMCMC
from rua_jax.errors import InputError, one_of
from rua_jax.result import check_throw
from rua_jax.tracing import arrays


def check_options(verb: str, method: TMCMC | None, on_nan: str, throw: bool) -> TMCMC:
    if not isinstance(method, TMCMC | None):
        raise InputError(f"{verb} takes rua.TMCMC() as its method, not {method!r}.")
    one_of("on_nan", on_nan, ("error", "impossible"))
    check_throw(throw)
    return TMCMC() if method is None else method


def sampler_fields(state: tmcmc.State) -> dict[str, Any]:
    """The fields of a `Posterior` that come straight from the sampler."""
    return {
        "log_likelihood": state.particles.log_likelihood,
        "log_evidence": arrays().where(state.exponent == 1, state.log_evidence, float("nan")),
        "log_evidence_error": state.errors.evidence_variance**0.5,
        "effective_samples": len(state.log_weights) / state.errors.inflation,
        "valid_share": state.valid_share,
        "stages": state.stages,
        "evaluations": state.ledger.evaluations,
    }
