"""How an analysis refuses a call or stops short, and its words for samples without a value."""

from rua_jax.errors import InputError, one_of
from rua_jax.execution.model import Model
from rua_jax.imprecise.box import random_sets
from rua_jax.reliability.estimate import NanLog, Run
from rua_jax.reliability.probability import nan_example
from rua_jax.reliability.problem import Problem
from rua_jax.result import Status
from rua_jax.tracing import Key, as_stream, tracing
from rua_jax.variables.inputs import Inputs
from rua_jax.variables.parameters import show_sample
from rua_jax.variables.unknowns import Theta

NAN_RULES = ("error", "fail")
NAN_REMEDY = 'on_nan="fail" to count them as failed'
NOTHING_VALID = (
    "No value tried for the unknowns gave valid distributions. Check that the ranges of "
    "parameters, moments and correlations can hold together."
)


class Halt(Exception):
    """Ends an analysis that can give no numbers. Its verb turns this into a result."""

    def __init__(self, status: Status, problem: str) -> None:
        super().__init__(problem)
        self.status, self.problem = status, problem


def refuse_tracing(who: str, instead: str = "") -> None:
    if tracing():
        other = f", or use {instead}" if instead else ""
        raise InputError(f"{who} works on the host: call it outside jit, vmap and grad{other}.")


def checked_run(key: Key, on_nan: str, progress: bool | None) -> Run:
    return Run(as_stream(key), one_of("on_nan", on_nan, NAN_RULES) == "error", progress)


def nan_rule(run: Run) -> str:
    """The `on_nan` that the run was given."""
    return "error" if run.strict else "fail"


def counted_as_failed(nans: int) -> str:
    return f"{int(nans):,} samples were NaN, and count as failed."


def no_number(model: Model, finite: bool, bad: int, calls: int, example: str) -> Halt:
    return Halt(
        Status.NOT_A_NUMBER,
        f"The value of {model.what} was NaN{' or infinite' * finite}, or a conditional parameter "
        f"out of range, in {bad:,} of {calls:,} samples, for example at {example}. Mend the model.",
    )


def with_unknowns(sample: str, inputs: Inputs, theta: Theta) -> str:
    """A sample in words, followed by the unknown parameters that it does not show."""
    shown = {*inputs, *(f"{name}.position" for name in random_sets(inputs))}
    hidden = {name: value for name, value in theta.items() if name not in shown}
    return f"{sample}, with {show_sample(hidden)}" if hidden else sample


def describe_nan(problem: Problem, nans: NanLog, run: Run) -> str:
    sample = nan_example(problem, nans, run)
    return sample and with_unknowns(sample, problem.inputs, problem.setting.theta)
