"""What a process spends on compiling, and on its device's memory."""

import math
from collections.abc import Iterable
from typing import Any, Self

import jax


def covered_seconds(spans: Iterable[tuple[float, float]]) -> float:
    """Traces nest and threads compile side by side, so a plain sum would count time twice."""
    total, reached = 0.0, -math.inf
    for start, end in sorted(spans):
        total += max(0.0, end - max(start, reached))
        reached = max(reached, end)
    return total


class CompileClock:
    """Tracing, lowering and compiling, by JAX's own events. `programs` counts the compilations."""

    def __init__(self) -> None:
        self.spans: list[tuple[float, float]] = []
        self.programs = 0

    def __call__(self, event: str, start: float, end: float, **details: Any) -> None:
        if event.startswith("/jax/core/compile/"):
            self.spans.append((start, end))
            self.programs += event.endswith("backend_compile_duration")

    def __enter__(self) -> Self:
        jax.monitoring.register_event_time_span_listener(self)
        return self

    def __exit__(self, *fault: object) -> None:
        jax.monitoring.unregister_event_time_span_listener(self)

    @property
    def seconds(self) -> float:
        return covered_seconds(self.spans)


def device_gigabytes() -> float | None:
    """The peak on the fullest accelerator."""
    if jax.default_backend() == "cpu":
        return None
    peaks = [(each.memory_stats() or {}).get("peak_bytes_in_use") for each in jax.local_devices()]
    return max((peak / 1e9 for peak in peaks if peak is not None), default=None)
