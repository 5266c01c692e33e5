"""What `infer` and `calibrate` share: checking the options, and building the posterior."""

from typing import Any

from rua_jax.calibration.akbus import AKBUS
from rua_jax.calibration.bus import BUS
from rua_jax.calibration.nuts import NUTS
from rua_jax.calibration.posterior import Posterior
from rua_jax.calibration.sampler import Problem, Run, Sampled, Sampler
from rua_jax.calibration.tmcmc import TMCMC
from rua_jax.errors import InputError, one_of
from rua_jax.kernels import random
from rua_jax.result import check_throw
from rua_jax.tracing import tracing
from rua_jax.variables.inputs import Inputs

# The first is the default.
METHODS = (TMCMC, BUS, AKBUS, NUTS)
NAN_RULES = ("error", "impossible")


def check_options(verb: str, method: Any, on_nan: str, throw: bool) -> Sampler:
    if not isinstance(method, Sampler | None):
        raise InputError(
            f"{verb} takes rua.TMCMC(), BUS(), AKBUS() or NUTS() as its method, not {method!r}."
        )
    one_of("on_nan", on_nan, NAN_RULES)
    check_throw(throw)
    return TMCMC() if method is None else method


def earlier_run(earlier: Posterior, method: Sampler, run: Run) -> Run:
    """The run that goes on from this posterior, or from its prior if it cannot."""
    earlier._require_single()
    if not earlier.ok:
        raise InputError(
            "The earlier posterior is not ok, so start again from the inputs, with all the data. "
            f"{earlier.message}"
        )
    # A surrogate's draws are not quite the posterior's, and NUTS has no evidence to go on from.
    exact = isinstance(earlier.method, TMCMC | BUS) and not earlier.modes
    # A conditional parameter may read a global that has changed, and with it the prior.
    same_prior = earlier.inputs._current().layout.fingerprint == earlier.inputs.layout.fingerprint
    if not (method._resumes and exact and same_prior):
        return run
    # With the same key twice, the moves would repeat the noise that made the earlier draws.
    stream = random.substream(run.stream, -earlier.sampled.ledger.evaluations)
    return run._replace(stream=stream, start=earlier.sampled)


def posterior_of(
    target: Problem, method: Sampler, sampled: Sampled, inputs: Inputs, names: tuple[str, ...]
) -> Posterior:
    values, ledger = target.values(sampled.z), sampled.ledger
    known = not tracing() and ledger.invalid
    return Posterior(
        code=sampled.code,
        calls=ledger.evaluations * target.calls_each,
        names=names,
        draws=tuple(values[name] for name in names),
        sampled=sampled,
        nan_count=ledger.invalid,
        nan_example=target.offending_sample(ledger.invalid_z) if known else "",
        inputs=inputs,
        method=method,
        target=target,
    )
