"""A whole calibration as one compiled function of a padded data set, giving a row of numbers."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, Bool, Float, Int

from rua_jax.calibration.batch.members import Member
from rua_jax.calibration.calibrate import run_job
from rua_jax.calibration.job import Job
from rua_jax.calibration.likelihood import Likelihood
from rua_jax.calibration.posterior import Posterior
from rua_jax.execution.digests import digest
from rua_jax.execution.model import Model
from rua_jax.kernels import random
from rua_jax.kernels.compiling import filter_jit
from rua_jax.tracing import arrays
from rua_jax.variables import joint

# Arrays of the size of one chunk of simulations that a likelihood may hold at once: a guess.
_TEMPORARIES = 16


class Rows(NamedTuple):
    observed: Float[Any, "... outputs n"]
    real: Bool[Any, "... n"]
    label: Int[Any, "..."]


def padded(members: Sequence[Member], size: int) -> Rows:
    counts = np.array([member.job.observed.shape[1] for member in members])
    observed = [
        m.job.observed[:, np.arange(size) % n] for m, n in zip(members, counts, strict=True)
    ]
    labels = np.array([member.label for member in members])
    return Rows(np.stack(observed), np.arange(size) < counts[:, None], labels)


def with_own_stream(job: Job, label: Any) -> Job:
    stream = arrays().asarray(random.substream(job.run.stream, label))
    return job._replace(run=job.run._replace(stream=stream))


class Program(eqx.Module):
    """For the members of one kind, padded to `size`. With `alone`, `vmap` takes them in turn."""

    job: Job
    likelihood: Any
    split_modes: bool = eqx.field(static=True)
    size: int = eqx.field(static=True)
    alone: bool = eqx.field(static=True)

    def __init__(self, largest: Member, split_modes: bool, alone: bool) -> None:
        job, self.likelihood = largest.job, largest.likelihood
        self.job = job._replace(observed=None)  # type: ignore[arg-type]
        self.size = job.observed.shape[1]
        self.split_modes, self.alone = split_modes, alone

    def digest(self) -> str:
        simulator = self.job.simulator
        return digest((simulator, self.likelihood), simulator.inputs.layout.shapes)

    def __call__(self, row: Rows) -> Float[Array, " record"]:
        def record(row: Rows) -> Array:
            leaves = jax.tree.leaves(eqx.filter(_calibrated(self, row), eqx.is_array))
            # Every count and seed among them is far below 2^53.
            return jnp.concatenate([leaf.astype(float).ravel() for leaf in leaves])

        # Batched, each branch becomes a choice between two results, and both are computed.
        return (sequential_vmap(record) if self.alone else record)(row)


class _Shared:
    """Stands for the model, whose arrays need not come back with each member."""


@filter_jit
def _calibrated(program: Program, row: Rows) -> Posterior:
    job = with_own_stream(program.job._replace(observed=row.observed, real=row.real), row.label)

    def is_the_model(node: Any) -> bool:
        return isinstance(node, Model) and node.what == job.simulator.model.what

    posterior = run_job(job, program.likelihood, program.split_modes)
    return jax.tree.map(
        lambda n: _Shared if is_the_model(n) else n, posterior, is_leaf=is_the_model
    )


class Reader:
    """Turns a program's records back into posteriors. It traces, but does not compile."""

    def __init__(self, program: Program, member: Member) -> None:
        row = jax.tree.map(
            lambda leaf: jnp.zeros(leaf.shape[1:], leaf.dtype), padded([member], program.size)
        )
        self.tree: Any
        leaves, self.tree = jax.tree.flatten(eqx.filter_eval_shape(_calibrated, program, row))
        model = program.job.simulator.model
        self.leaves: list[Any] = [model if leaf is _Shared else leaf for leaf in leaves]
        self.places = [k for k, leaf in enumerate(leaves) if isinstance(leaf, jax.ShapeDtypeStruct)]
        self.ends = np.cumsum([math.prod(leaves[k].shape) for k in self.places])

    def __call__(self, record: Float[np.ndarray, " record"], member: Member) -> Posterior:
        leaves, observed = list(self.leaves), member.job.observed
        for k, values in zip(self.places, np.split(record, self.ends[:-1]), strict=True):
            leaves[k] = values.reshape(leaves[k].shape).astype(leaves[k].dtype, copy=False)
        found: Posterior = self.tree.unflatten(leaves)
        ledger, changes = found.sampled.ledger, {}
        if isinstance(found.likelihood, Likelihood):
            changes["remarks"] = found.likelihood._remarks(observed)
        if ledger.invalid:
            changes["nan_example"] = found.target.offending_sample(ledger.invalid_z)
        assert found.fit is not None
        fit = dataclasses.replace(found.fit, observed=observed)
        return found._changed(fit=fit, **changes)._plain()


def working_bytes(member: Member) -> int:
    """Roughly what one member needs while it runs."""
    job, likelihood = member.job, member.likelihood
    simulator, each = job.simulator, job.observed.shape[1]
    if isinstance(likelihood, Likelihood):
        each = likelihood._simulation_count(job.observed)
    runs = simulator.chunk(job.method.samples, each) * each
    return 8 * _TEMPORARIES * runs * (simulator.width + joint.dimension(simulator.inputs))
