"""A calibration, checked and ready to run."""

import math
from typing import Any, NamedTuple

import numpy as np

from rua_jax.calibration.observations import Columns, Outputs, Real
from rua_jax.calibration.posterior import Posterior
from rua_jax.calibration.sampler import Run, Sampler
from rua_jax.calibration.simulation import Simulator
from rua_jax.kernels import random
from rua_jax.tracing import arrays
from rua_jax.variables.distribution import Distribution


class Streams(NamedTuple):
    points: random.Stream
    sampler: random.Stream
    check: random.Stream
    pilot_unknowns: random.Stream
    pilot_points: random.Stream
    solutions: random.Stream
    pilot_near: random.Stream


class Job(NamedTuple):
    """`read` names the inputs that the measured outputs depend on. An update has an `earlier`."""

    simulator: Simulator
    read: tuple[str, ...]
    columns: Columns
    observed: Outputs
    method: Sampler
    run: Run
    earlier: Posterior | None = None
    real: Real = None

    @property
    def data(self) -> dict[str, Any]:
        """The observations by name, with specimens along the last axis."""
        shapes = [dict(self.simulator.model.outputs)[name] for name in self.columns.names]
        ends = np.cumsum([math.prod(shape) for shape in shapes])
        return {
            name: self.observed[end - math.prod(shape) : end].reshape(*shape, -1)
            for name, shape, end in zip(self.columns.names, shapes, ends, strict=True)
        }

    @property
    def has_typical_specimen(self) -> bool:
        return self.observed.shape[1] > 2

    @property
    def varies(self) -> bool:
        """Whether the measured outputs depend on a random variable."""
        return any(isinstance(self.simulator.inputs[name], Distribution) for name in self.read)

    @property
    def streams(self) -> Streams:
        labels = np.arange(len(Streams._fields))
        return Streams(*arrays().asarray(random.substream(self.run.stream, labels)))

    @property
    def sampling(self) -> Run:
        return self.run._replace(stream=self.streams.sampler)

    @property
    def used(self) -> int:
        """How many specimens the sampler's starting points already take in."""
        fit = None if self.earlier is None else self.earlier.fit
        return 0 if fit is None or self.run.start is None else fit.observed.shape[1]
