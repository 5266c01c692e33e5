"""`calibrate_batch`: checking the call, sharing out the members, and keeping each as it ends."""

import contextlib
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from rua_jax.calibration.batch.members import Enrolment, Member, named
from rua_jax.calibration.batch.outcome import PosteriorBatch, refused
from rua_jax.calibration.batch.program import (
    Program,
    Reader,
    padded,
    with_own_stream,
    working_bytes,
)
from rua_jax.calibration.calibrate import check_likelihood, run_job
from rua_jax.calibration.gaussian_error import GaussianError
from rua_jax.calibration.histories import Feature
from rua_jax.calibration.likelihood import Likelihood
from rua_jax.calibration.observations import check_data
from rua_jax.calibration.options import check_options
from rua_jax.calibration.posterior import Posterior
from rua_jax.calibration.sampler import Run, Sampler
from rua_jax.errors import AnalysisError, InputError, true_or_false, warn, whole_number
from rua_jax.execution import long_rows
from rua_jax.execution.driver import drive
from rua_jax.execution.model import Model
from rua_jax.execution.provenance import data_digest, stamped
from rua_jax.execution.resuming import checkpoints
from rua_jax.execution.solvers.halting import stoppable
from rua_jax.result import Status
from rua_jax.tracing import Key, as_stream, tracing
from rua_jax.variables.inputs import Inputs, current_inputs
from rua_jax.variables.parameters import Sample

Finished = Iterator[tuple[int, Posterior]]


class _Plan(NamedTuple):
    """`slot` is the batch's place in a checkpoint, or None."""

    split_modes: bool
    chunk: int | None
    client: Any
    slot: Any


def _on_the_host(plan: _Plan, number: int, member: Member) -> Posterior:
    job = with_own_stream(member.job, member.label)
    with plan.slot.part(f"stages-{number}") if plan.slot else contextlib.nullcontext():
        return run_job(job, member.likelihood, plan.split_modes)._plain()


def _of_one_kind(plan: _Plan, members: dict[int, Member]) -> Finished:
    largest = max(members.values(), key=lambda member: member.job.observed.shape[1])
    chunk = plan.chunk or long_rows.fitting_chunk(len(members), working_bytes(largest))
    program = Program(largest, plan.split_modes, chunk == 1)
    read = Reader(program, largest)

    def records() -> Iterator[tuple[int, Any]]:
        waiting = []
        for number in members:
            if saved := plan.slot and plan.slot.read(f"member-{number}"):
                yield number, saved[0]
            else:
                waiting.append(number)
        if not waiting:
            return
        rows = padded([members[number] for number in waiting], program.size)
        for place, record in long_rows.as_finished(program, rows, chunk, plan.client):
            if plan.slot:
                plan.slot.write(f"member-{waiting[place]}", [record])
            yield waiting[place], record

    to_split = []
    for number, record in records():
        posterior = read(record, members[number])
        if posterior.status == Status.MISSED_REGION:
            to_split.append((number, posterior.calls))
        else:
            yield number, posterior
    # How many parts the supports split into is known only to the host.
    for number, spent in sorted(to_split):
        posterior = _on_the_host(plan, number, members[number])
        yield number, posterior._changed(calls=posterior.calls + spent)


def _all(plan: _Plan, members: dict[int, Member], opaque: bool) -> Finished:
    if opaque:
        yield from ((number, _on_the_host(plan, number, own)) for number, own in members.items())
        return
    kinds: dict[tuple, dict[int, Member]] = defaultdict(dict)
    for number, member in members.items():
        kinds[member.kind][number] = member
    for kind in kinds.values():
        yield from _of_one_kind(plan, kind)


def _gathered(finished: Finished, count: int, progress: bool | None) -> dict[int, Posterior]:
    found: dict[int, Posterior] = {}

    def one_more(done: int) -> int:
        # The first step only shows the line, since compiling takes long.
        if done >= 0:
            found.update([next(finished)])
        return done + 1

    with contextlib.closing(finished):  # type: ignore[type-var]
        drive(lambda k: k < count, one_more, -1, lambda k: f"{k} of {count} data sets", progress)
    return found


def _checked(data: Any, model: Model) -> dict[str, Any] | InputError:
    try:
        return data if isinstance(data, InputError) else check_data(data, model)
    except InputError as error:
        return error


def _stamp(batch: PosteriorBatch, datasets: Mapping, key: Key, settings: dict[str, Any]) -> None:
    """Each member has the digest of its own data, and the batch one of them all."""
    whole = None
    for name, posterior in batch.items():
        data = datasets[name]
        digest = None if isinstance(data, InputError) else data_digest(data)
        own = settings | {"likelihood": settings["likelihood"] or posterior.likelihood}
        stamped(posterior, "calibrate_batch", key, digest, **own, data_set=name)
        whole = data_digest({f"{name} {digest}": ()}, whole)
    stamped(batch, "calibrate_batch", key, whole, **settings)


@stoppable
def calibrate_batch(
    model: Callable[[Sample], Mapping[str, Any]],
    inputs: Inputs,
    datasets: Iterable[Any] | Mapping[str, Any],
    method: Sampler | None = None,
    *,
    likelihood: Likelihood | GaussianError | None = None,
    features: Feature | Mapping[str, Feature] | None = None,
    split_modes: bool = True,
    key: Key = 0,
    on_nan: str = "error",
    chunk: int | None = None,
    client: Any = None,
    throw: bool = False,
    progress: bool | None = None,
) -> PosteriorBatch:
    """`calibrate` for each of many data sets, of any sizes: a list, or a mapping from names.

    They run on every core or device, or on the workers of a Dask `client`. `chunk` is how many a
    device takes at once: by default one on a CPU, and what fits an accelerator's memory.

    A data set that is unusable, or whose calibration fails, gets its own status and a warning.
    With `throw=True` that raises at the end, and the error's `.result` is the batch.
    """
    if tracing():
        raise InputError("calibrate_batch cannot be traced. Use jax.vmap of calibrate instead.")
    prior, method = current_inputs(inputs), check_options("calibrate_batch", method, on_nan, throw)
    check_likelihood(likelihood, prior)
    true_or_false("split_modes", split_modes)
    chunk = None if chunk is None else whole_number("chunk", chunk, 1)
    long_rows.check_client(client)
    traced, datasets = Model.of(model, prior, "the model"), named(datasets)
    if traced.opaque and (client is not None or chunk is not None):
        raise InputError(
            "With a model outside JAX the data sets go one by one, so chunk and client do not "
            "apply. To share out its runs, give the model an executor."
        )
    run = Run(as_stream(key), on_nan == "error", False)
    enrol = Enrolment(traced, prior, method, likelihood, features, run)
    datasets = {name: _checked(data, traced) for name, data in datasets.items()}
    entries = [enrol(name, data) for name, data in datasets.items()]
    members = {k: entry for k, entry in enumerate(entries) if isinstance(entry, Member)}
    if not members:
        raise InputError(f"No data set is usable. In {next(iter(datasets))!r}: {entries[0]}")

    data = [(k, own.label, own.job.columns, own.job.observed) for k, own in members.items()]
    identity = {"model": traced, "inputs": prior, "data": data, "method": method, "key": run.stream}
    with checkpoints.analysis(
        "calibrate_batch",
        **identity,
        likelihood=likelihood,
        settings=(features, split_modes, on_nan),
    ) as slot:
        finished = _all(_Plan(split_modes, chunk, client, slot), members, traced.opaque)
        found = _gathered(finished, len(members), progress)
    for k, entry in enumerate(entries):
        if isinstance(entry, InputError):
            found[k] = refused(found[min(members)], entry)
    batch = PosteriorBatch({name: found[k] for k, name in enumerate(datasets)})
    stated = {"method": method, "likelihood": likelihood, "features": features}
    _stamp(batch, datasets, key, stated | {"split_modes": split_modes, "on_nan": on_nan})
    if throw and not all(posterior._finished() for posterior in batch):
        raise AnalysisError(batch.message, batch)
    if not batch.ok or any(posterior._warnings() for posterior in batch):
        warn(batch.message)
    return batch
