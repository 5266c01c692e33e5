"""`calibrate`: the unknowns of the inputs' distribution, from measurements of the outputs."""

from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from rua_jax.calibration import checks, tmcmc
from rua_jax.calibration.likelihoods import Likelihood, SyntheticLikelihood
from rua_jax.calibration.observations import Outputs, read_observations
from rua_jax.calibration.posterior import Fit, Posterior
from rua_jax.calibration.sampling import check_options, sampler_fields
from rua_jax.errors import InputError
from rua_jax.execution.chunks import chunk_size, map_rows
from rua_jax.execution.model import Model
from rua_jax.execution.settings import settings_from_normal, unknown_count
from rua_jax.kernels import random
from rua_jax.result import Status, conclude, first_fault
from rua_jax.tracing import Key, as_stream, tracing
from rua_jax.variables import joint
from rua_jax.variables.inputs import Inputs, current_inputs, varying_names
from rua_jax.variables.parameters import Sample, show_sample


class SimulatedLikelihood(eqx.Module):
    """The log likelihood of particles, each simulated on the same quasi-random `points`."""

    model: Model
    inputs: Inputs
    likelihood: Likelihood
    target: PyTree
    points: random.Draws
    names: tuple[str, ...] = eqx.field(static=True)

    def __call__(self, z: tmcmc.Points) -> tuple[Any, Any]:
        settings, log_weights = settings_from_normal(self.inputs, z)
        chunk = chunk_size(len(z), max(len(self.points.numbers), 32))
        return map_rows(self.score, settings, chunk), log_weights

    def score(self, setting: joint.Setting) -> Float[Array, ""]:
        simulated, invalid = checks.simulate(
            self.model, self.inputs, self.names, setting, self.points
        )
        return jnp.where(invalid.any(), jnp.nan, self.likelihood._score(self.target, simulated))

    def offending_sample(self, z: Float[Array, " d"]) -> str:
        """Runs the particle's simulations again, to find one that has no value."""
        setting = jax.tree.map(
            lambda values: values[0], settings_from_normal(self.inputs, z[None])[0]
        )
        x, invalid = jax.device_get(_samples_and_faults(self, setting))
        return show_sample({name: x[name][invalid.argmax()] for name in varying_names(self.inputs)})


@eqx.filter_jit
def _samples_and_faults(problem: SimulatedLikelihood, setting: joint.Setting) -> tuple[Any, Array]:
    x, _ = joint.evaluate(lambda x: x, problem.inputs, setting, problem.points)
    return x, checks.simulate(
        problem.model, problem.inputs, problem.names, setting, problem.points
    )[1]


@eqx.filter_jit
def pose(
    model: Model,
    inputs: Inputs,
    likelihood: Likelihood,
    names: tuple[str, ...],
    observed: Outputs,
    stream: random.Stream,
) -> tuple[SimulatedLikelihood, random.Stream, random.Stream]:
    """The likelihood, and streams for the sampler and for the predictive check."""
    for_points, for_sampler, for_check = random.substream(stream, np.arange(3))
    points = joint.even_points(inputs, for_points, likelihood._simulation_count(observed))
    problem = SimulatedLikelihood(
        model, inputs, likelihood, likelihood._target(observed), points, names
    )
    return problem, for_sampler, for_check


def calibrate(
    model: Callable[[Sample], Mapping[str, Any]],
    inputs: Inputs,
    data: Mapping[str, Any],
    method: tmcmc.TMCMC | None = None,
    *,
    likelihood: Likelihood | None = None,
    key: Key = 0,
    on_nan: str = "error",
    throw: bool = True,
    progress: bool | None = None,
) -> Posterior:
    """The posterior of the unknowns in `inputs`, from `data`: {output name: observations}.

    `model(x)` maps one specimen's inputs to named outputs. Where an output is NaN or infinite,
    `on_nan` raises an `"error"` or takes those values of the unknowns as `"impossible"`. If the
    calibrated model cannot reproduce the data, this warns and the posterior is not `ok`.
    """
    inputs = current_inputs(inputs)
    method = check_options("calibrate", method, on_nan, throw)
    likelihood = SyntheticLikelihood() if likelihood is None else likelihood
    if not isinstance(likelihood, Likelihood):
        raise InputError(
            f"likelihood must be rua.SyntheticLikelihood() or rua.ABC(...), not {likelihood!r}. "
            "For a log likelihood of your own, use infer."
        )
    if not inputs.unknowns:
        raise InputError(
            "Nothing in the inputs is unknown. Make a parameter an Interval, or use a Staircase; "
            "for known inputs, use failure_probability."
        )
    traced = Model(model, inputs.layout.shapes, "the model")
    columns, observed = read_observations(data, traced)
    likelihood._check(columns, observed, varies=joint.dimension(inputs) > 0)

    problem, for_sampler, for_check = pose(
        traced, inputs, likelihood, columns.names, observed, as_stream(key)
    )
    strict = on_nan == "error"
    state = tmcmc.run(method, problem, unknown_count(inputs), for_sampler, strict, progress)
    settings, _ = settings_from_normal(inputs, state.particles.z)
    check, lost = checks.predictive_check(traced, inputs, settings, columns, observed, for_check)
    widths = checks.staircase_widths(inputs, settings)

    simulated, nan_example = state.ledger.evaluations, ""
    if not tracing() and state.ledger.invalid:
        simulated, nan_example = simulated + 1, problem.offending_sample(state.ledger.invalid_z)
    sampler, bins = tmcmc.status(state, strict), likelihood._bins()
    posterior = Posterior(
        code=first_fault(
            (sampler != int(Status.OK), sampler),
            ((lost > 0) & strict, Status.NOT_A_NUMBER),
            *((width < checks.BINS_FORCE, Status.COARSE_BINS) for width in widths.values()),
            (bins is not None and check.within_one_bin(columns, bins), Status.COARSE_BINS),
            (check.misfits().any(), Status.POOR_FIT),
        ),
        calls=simulated * len(problem.points.numbers) + checks.REPLICATES * observed.shape[1],
        names=inputs.unknowns,
        draws=tuple(settings.theta[name] for name in inputs.unknowns),
        nan_count=state.ledger.invalid + lost * (state.stages > 0),
        nan_example=nan_example,
        inputs=inputs,
        fit=Fit(traced, observed, check, widths, columns),
        remarks=likelihood._remarks(observed),
        **sampler_fields(state),
    )
    return conclude(posterior, throw)
