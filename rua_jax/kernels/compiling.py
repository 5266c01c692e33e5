"""Compiler options, and a `jit` for programs that take longer to compile than to run."""

import functools
import os
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np


def core_count() -> int:
    """Those that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


# XLA cuts a program into 32 parts to compile them side by side, and each has a fixed cost.
_PARTS = {"xla_cpu_parallel_codegen_split_count": min(2 * core_count(), 32)}
BULK_OPTIONS = _PARTS | {
    # XLA stops at 256 bits unless asked; the kernels run nearly twice as fast with AVX-512.
    "xla_cpu_prefer_vector_width": 512,
    # Every core is busy already, so splitting single operations between them only adds waiting.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}
# XLA's older code generator takes half the time. It leaves a loop that overwrites its own input
# unvectorised, so the programs that do the bulk of the work keep the newer one.
_BRIEF_OPTIONS = _PARTS | {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
}

with jax.core.eval_context():
    _UNTRACED = jax.extend.core.get_opaque_trace_state()


def tracing() -> bool:
    """Whether a JAX transformation is running, so that values cannot be read on the host."""
    return jax.extend.core.get_opaque_trace_state() != _UNTRACED


def arrays() -> Any:
    """The array module for glue code: on the host, each `jnp` operation would be compiled."""
    return jnp if tracing() else np


def _either(wrap: Callable, function: Callable) -> Callable:
    # Only an outermost jit may be given options.
    inner, outermost = wrap(function), wrap(function, compiler_options=_BRIEF_OPTIONS)

    @functools.wraps(function)
    def call(*arguments: Any, **named: Any) -> Any:
        return (inner if tracing() else outermost)(*arguments, **named)

    return call


def jit(function: Callable, static_argnames: str | tuple[str, ...] = ()) -> Callable:
    return _either(functools.partial(jax.jit, static_argnames=static_argnames), function)


def filter_jit(function: Callable) -> Callable:
    """All but the arrays among its arguments is static."""
    return _either(eqx.filter_jit, function)


@functools.cache
def on_every_core(function: Callable, brief: bool) -> Callable:
    """For a program of which each core or device runs a copy. Call it outside any `jit`."""
    options = BULK_OPTIONS | (_BRIEF_OPTIONS if brief else {})
    return eqx.filter_jit(function, compiler_options=options)  # type: ignore[call-overload]
