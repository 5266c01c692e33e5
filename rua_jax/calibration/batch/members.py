"""The data sets of a batch: checked one by one, and sorted into kinds that share a program."""

import hashlib
import numbers
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from rua_jax.calibration.calibrate import default_likelihood, job_of
from rua_jax.calibration.gaussian_error import GaussianError
from rua_jax.calibration.histories import features_by_output, reduce_data
from rua_jax.calibration.job import Job
from rua_jax.calibration.likelihood import Likelihood
from rua_jax.calibration.noisy import pose_fixed
from rua_jax.calibration.observations import check_data, stack_data
from rua_jax.calibration.sampler import Run, Sampler
from rua_jax.calibration.stochastic import context_of
from rua_jax.errors import InputError
from rua_jax.execution.model import Model
from rua_jax.execution.reading import uncertain_inputs
from rua_jax.tables.objects import is_instance
from rua_jax.tables.variables import is_table
from rua_jax.variables.inputs import Inputs

# Up to this many specimens, padding costs too little to be worth a second program.
_FEW_SPECIMENS = 256


class Member(NamedTuple):
    """`label` picks its random stream. Members of one `kind` can be padded to one size."""

    job: Job
    likelihood: Likelihood | GaussianError
    label: int
    kind: tuple


def _is_data_set(data: Any) -> bool:
    # Named DataArrays are the outputs of a single data set.
    table = is_table(data) and not is_instance(data, "xarray", "DataArray")
    return table or hasattr(data, "keys") or isinstance(data, InputError)


def named(datasets: Any) -> dict[Any, Any]:
    """The data sets by name, or by position."""
    if isinstance(datasets, str | bytes) or not isinstance(datasets, Iterable):
        raise InputError(f"datasets must be a list of data sets, or name them; not {datasets!r}.")
    found = dict(datasets.items() if isinstance(datasets, Mapping) else enumerate(datasets))
    if is_table(datasets) or not any(map(_is_data_set, found.values())):
        raise InputError(
            'datasets must hold data sets, as [{"y": [...]}, {"y": [...]}] or '
            '{"north": {"y": [...]}}. For a single one, use calibrate.'
        )
    if isinstance(datasets, Mapping):
        if not all(isinstance(name, str | numbers.Integral) for name in found):
            raise InputError("The names of the data sets must be strings or whole numbers.")
        if len(by_text := {str(name): data for name, data in found.items()}) < len(found):
            raise InputError("Two data sets have names that read the same.")
        return by_text
    return found


def _label(name: Any) -> int:
    return int.from_bytes(hashlib.blake2b(str(name).encode(), digest_size=7).digest())


class Enrolment:
    """Makes each `Member` without compiling, and traces only once for each set of outputs."""

    def __init__(
        self, model: Model, prior: Inputs, method: Sampler, likelihood: Any, features: Any, run: Run
    ) -> None:
        self.model, self.prior, self.method, self.run = model, prior, method, run
        self.likelihood, self.features = likelihood, features
        self.known: dict[tuple, tuple[Job, tuple[str, ...]]] = {}
        self.posed: set[tuple] = set()

    def _job(self, data: Any) -> tuple[Job, tuple[str, ...]]:
        """And the uncertain inputs that its outputs depend on."""
        data = check_data(data, self.model)
        if tuple(data) not in self.known:
            job = job_of(self.model, self.prior, data, self.features, self.method, self.run)
            self.known[tuple(data)] = job, uncertain_inputs(self.prior, job.read)
        job, uncertain = self.known[tuple(data)]
        _, observed = stack_data(reduce_data(data, features_by_output(self.features, data)))
        return job._replace(observed=observed), uncertain

    def __call__(self, name: Any, data: Any) -> Member | InputError:
        """`data` may be the error of a reader that could not get them."""
        if isinstance(data, InputError):
            return data
        try:
            job, uncertain = self._job(data)
            likelihood, count = self.likelihood or default_likelihood(job), job.observed.shape[1]
            form: tuple = ((max(count, _FEW_SPECIMENS) - 1).bit_length(),)
            if isinstance(likelihood, GaussianError):
                likelihood._check(job.data)
                if job.columns not in self.posed:
                    pose_fixed(job, likelihood)
                    self.posed.add(job.columns)
            else:
                likelihood._check(context := context_of(job, uncertain, []))
                form += (*likelihood._form(context), job.has_typical_specimen)
        except InputError as error:
            return error
        return Member(job, likelihood, _label(name), (job.columns.names, *form))
