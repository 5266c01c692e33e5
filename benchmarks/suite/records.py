"""What results.json holds. Times are in seconds, and memory is in gigabytes."""

import json
import re
from pathlib import Path
from typing import Final, Literal

from pydantic import BaseModel, ConfigDict, PositiveFloat, PositiveInt, ValidationError

SUITE: Final = "rua_jax benchmarks"
FORMAT: Final = 1

Mode = Literal["full", "quick", "tiny"]


class UsageError(Exception):
    """A fault in the command or its files, to be shown with no traceback."""


class Record(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)


class Machine(Record):
    processor: str
    vector_extensions: list[str]
    cores: int
    device: str
    devices: int


class Limits(Record):
    operations_per_second: PositiveFloat
    bytes_per_second: PositiveFloat


class Aim(Record):
    """The least `speed-up` over the peer, or the most `cost` against it, or `seconds` from cold."""

    kind: Literal["speed-up", "cost", "seconds"]
    value: PositiveFloat


class Timing(Record):
    """One side, once warm. `error` is the root mean square over its `keys`.

    `cost` is what the sides are compared by: seconds an item, or seconds times the squared error.
    `cost_error` is its relative standard error, which needs several keys.
    """

    seconds: PositiveFloat
    cores: float
    keys: int
    error: float
    cost: PositiveFloat
    cost_error: float | None = None


class PeerResult(Record):
    name: str
    status: Literal["ok", "not installed", "missed the answer"]
    timing: Timing | None = None
    note: str = ""


class Point(Record):
    """On a curve. The peak is that of the process so far, in which sizes rise."""

    size: PositiveInt
    first_seconds: PositiveFloat
    warm_seconds: PositiveFloat
    peak_memory: float


class Work(Record):
    """The least that one run must do."""

    operations: float
    bytes: float


class Measured(Record):
    """`warm_compilations` counts those in our second run, which should need none."""

    size: PositiveInt
    cold_seconds: PositiveFloat
    compile_seconds: float
    cold_cores: float
    warm: Timing | None
    warm_compilations: int = 0
    peak_memory: float
    device_memory: float | None = None
    error: float
    error_kind: str
    equal_error: bool = False
    peers: list[PeerResult] = []
    curve: list[Point] = []
    work: Work | None = None
    note: str = ""


class Ratio(Record):
    peer: str
    value: PositiveFloat
    standard_error: float | None = None


class Share(Record):
    """Of the `limits` that were measured in the same run as the kernel."""

    value: float
    bound: Literal["arithmetic", "memory"]
    limits: Limits


class Row(Record):
    """A row that failed has a reason in `failure`, and no figures."""

    name: str
    part: str
    title: str
    unit: str
    aim: Aim | None
    date: str
    commit: str
    seconds_spent: float
    failure: str | None = None
    measured: Measured | None = None
    ratio: Ratio | None = None
    share: Share | None = None


class Results(Record):
    """`date` and `commit` are of the first run. Each row has its own, since it may be run again."""

    suite: Literal["rua_jax benchmarks"] = SUITE
    format: Literal[1] = FORMAT
    mode: Mode
    date: str
    commit: str
    machine: Machine
    versions: dict[str, str | None]
    rows: list[Row] = []


def without_paths(text: str) -> str:
    """Results get published, so a path is cut to its last name."""
    return re.sub(r"(?<![\w.)\]])/(?:[^\s/'\"]+/)+", "", text)


def save(results: Results, file: Path) -> None:
    """By renaming, so that a stop never leaves half a file."""
    draft = file.with_suffix(".partial")
    draft.write_text(results.model_dump_json(indent=1) + "\n", encoding="utf-8")
    draft.replace(file)


def load(file: Path) -> Results:
    try:
        content = json.loads(file.read_bytes())
    except OSError as error:
        raise UsageError(f"{file} cannot be read: {error.strerror}.") from None
    except ValueError as error:
        raise UsageError(f"{file} is not JSON: {error}.") from None
    if not isinstance(content, dict) or content.get("suite") != SUITE:
        raise UsageError(f"{file} was not written by `python -m benchmarks`.")
    if (found := content.get("format")) != FORMAT:
        raise UsageError(f"{file} has format {found!r}, and this suite reads format {FORMAT}.")
    try:
        return Results.model_validate(content)
    except ValidationError as error:
        first = error.errors()[0]
        place = ".".join(map(str, first["loc"]))
        raise UsageError(f"{file} is damaged at {place}: {first['msg']}.") from None
