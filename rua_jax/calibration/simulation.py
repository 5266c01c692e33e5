"""The target of a calibration: each value of the unknowns simulated on the same points."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from rua_jax.calibration.likelihood import Likelihood
from rua_jax.calibration.observations import Outputs, Real
from rua_jax.calibration.sampler import Points, Problem, Scores, Vector
from rua_jax.execution.chunks import chunk_size, map_rows
from rua_jax.execution.model import Model
from rua_jax.execution.settings import settings_from_normal, unknown_count
from rua_jax.kernels import random
from rua_jax.kernels.compiling import filter_jit
from rua_jax.tracing import arrays
from rua_jax.variables import joint
from rua_jax.variables.inputs import Inputs, varying_names
from rua_jax.variables.parameters import show_sample
from rua_jax.variables.unknowns import Theta

# Long histories are simulated a few at a time, with about this many numbers in hand.
_MOST_NUMBERS = 2**21
_FEW_OUTPUTS = 8


class Simulator(eqx.Module):
    """`names` are the measured outputs. One run of the model holds `width` numbers."""

    model: Model
    inputs: Inputs
    names: tuple[str, ...] = eqx.field(static=True)
    width: int = eqx.field(static=True)

    def chunk(self, rows: int, specimens: int) -> int:
        return chunk_size(rows, specimens * (self.width if self.width > _FEW_OUTPUTS else 1))

    def _at_once(self, setting: joint.Setting, points: random.Draws) -> tuple[Outputs, Array]:
        values, broken = joint.evaluate(self.model, self.inputs, setting, points)
        outputs = stack_rows(values, self.names)
        return outputs, broken | ~jnp.isfinite(outputs).all(axis=0)

    def __call__(self, setting: joint.Setting, points: random.Draws) -> tuple[Outputs, Array]:
        """The outputs at the points, and where they or a conditional input have no value."""
        count = len(points.numbers)
        size = max(
            d
            for d in range(1, count + 1)
            if count % d == 0 and (d == 1 or d * self.width <= _MOST_NUMBERS)
        )
        if size == count:
            return self._at_once(setting, points)
        blocks = jax.tree.map(
            lambda leaf: jnp.moveaxis(leaf.reshape(*leaf.shape[:-1], count // size, size), -2, 0),
            points,
        )
        outputs, invalid = lax.map(lambda block: self._at_once(setting, block), blocks)
        return outputs.swapaxes(0, 1).reshape(-1, count), invalid.ravel()


def stack_rows(values: dict[str, Array], names: tuple[str, ...]) -> Outputs:
    """A row for each element of the named values, which have one entry a specimen."""
    return jnp.concatenate([values[name].reshape(len(values[name]), -1).T for name in names])


def output_width(model: Model) -> int:
    return sum(math.prod(shape) for _, shape in model.outputs)


class Simulated(Problem):
    """`target` is what the likelihood needs of the data, and `earlier` of those already used."""

    simulator: Simulator
    likelihood: Likelihood
    points: random.Draws
    target: PyTree
    earlier: PyTree

    @property
    def calls_each(self) -> int:
        return len(self.points.numbers)

    def __call__(self, z: Points) -> Scores:
        settings, log_weights = settings_from_normal(self.simulator.inputs, z)
        chunk = self.simulator.chunk(len(z), max(self.calls_each, 32))
        value, miss, earlier = map_rows(self._score, settings, chunk)
        return Scores(value, log_weights, miss, earlier)

    def _score(self, setting: joint.Setting) -> tuple[Float[Array, ""], Any, Any]:
        simulated, invalid = self.simulator(setting, self.points)
        value, miss = self.likelihood._score(self.target, simulated)
        value = jnp.where(invalid.any(), jnp.nan, value)
        if self.earlier is None:
            return value, miss, None
        earlier = jnp.where(
            invalid.any(), jnp.nan, self.likelihood._score(self.earlier, simulated)[0]
        )
        return value - earlier, miss, earlier

    def log_prior_weights(self, z: Points) -> Vector:
        return arrays().asarray(settings_from_normal(self.simulator.inputs, z)[1])

    def values(self, z: Points) -> Theta:
        return settings_from_normal(self.simulator.inputs, z)[0].theta

    def offending_sample(self, z: Float[Array, " d"]) -> str:
        """Runs the simulations again, to find one that has no value."""
        inputs = self.simulator.inputs
        setting = jax.tree.map(lambda values: values[0], settings_from_normal(inputs, z[None])[0])
        x, invalid = jax.device_get(_samples_and_faults(self, setting))
        return show_sample({name: x[name][invalid.argmax()] for name in varying_names(inputs)})


@filter_jit
def _samples_and_faults(problem: Simulated, setting: joint.Setting) -> tuple[Any, Array]:
    x, _ = joint.evaluate(lambda x: x, problem.simulator.inputs, setting, problem.points)
    return x, problem.simulator(setting, problem.points)[1]


@filter_jit
def pose(
    simulator: Simulator,
    likelihood: Likelihood,
    observed: Outputs,
    stream: random.Stream,
    real: Real = None,
) -> Simulated:
    inputs = simulator.inputs
    points = joint.even_points(inputs, stream, likelihood._simulation_count(observed))
    target = likelihood._target(observed, real)
    return Simulated(unknown_count(inputs), simulator, likelihood, points, target, None)


def _specimens(
    simulator: Simulator, wanted: tuple[str, ...], count: int, stream: random.Stream, row: Any
) -> tuple[Array, Outputs]:
    setting, number = row
    points = joint.random_points(simulator.inputs, stream, number * count, count)
    x, _ = joint.evaluate(lambda x: x, simulator.inputs, setting, points)
    outputs, invalid = simulator(setting, points)
    return stack_rows(x, wanted), jnp.where(invalid | ~setting.valid, jnp.nan, outputs)


def prior_specimens(
    simulator: Simulator, wanted: tuple[str, ...], z: Points, each: int, stream: random.Stream
) -> tuple[Float[Array, "inputs n"], Outputs]:
    """The `wanted` inputs and the outputs of `each` specimens for each z. Invalid ones are NaN."""
    rows = settings_from_normal(simulator.inputs, z)[0], np.arange(len(z))
    draw = eqx.Partial(_specimens, simulator, wanted, each, stream)
    x, y = map_rows(draw, rows, simulator.chunk(len(z), each), brief=True)
    return x.swapaxes(0, 1).reshape(x.shape[1], -1), y.swapaxes(0, 1).reshape(y.shape[1], -1)
