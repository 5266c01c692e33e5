"""The hardware, the versions and the commit. Nothing here names the host or a path."""

import contextlib
import os
import platform
import re
import subprocess
from importlib import metadata
from pathlib import Path

from benchmarks.suite.records import Machine

CHECKOUT = Path(__file__).resolve().parents[2]
# Peers that may be absent: the module, and the package that has it.
PEER_MODULES = {
    "openseespy": "openseespy",
    "openturns": "openturns",
    "quadprog": "quadprog",
    "sklearn": "scikit-learn",
}
_ALWAYS_PRESENT = "jax", "jaxlib", "numpy", "scipy", "blackjax", "numpyro"
_VECTOR_EXTENSION = re.compile(r"sse4_2|fma|avx2?|avx512(f|dq|vl|bw)|asimd|sve2?")


def _output(*command: str) -> str:
    with contextlib.suppress(OSError, subprocess.CalledProcessError):
        done = subprocess.run(command, cwd=CHECKOUT, capture_output=True, text=True, check=True)
        return done.stdout.strip()
    return ""


def processor_of(cpuinfo: str) -> tuple[str, list[str]]:
    """The model and its vector extensions. A virtual machine may give only the family's name."""
    fields = dict(re.findall(r"^(.+?)[ \t]*:[ \t]*(.*)$", cpuinfo, re.MULTILINE))
    name = fields.get("model name", "")
    if name and "cpu family" in fields:
        name += f" (family {fields['cpu family']}, model {fields.get('model')})"
    flags = (fields.get("flags") or fields.get("Features", "")).split()
    return name, sorted(filter(_VECTOR_EXTENSION.fullmatch, flags))


def describe_machine() -> Machine:
    """This starts JAX's backend, which takes hold of an accelerator: call it in a child."""
    import jax

    cpuinfo = Path("/proc/cpuinfo")
    name, extensions = processor_of(cpuinfo.read_text() if cpuinfo.exists() else "")
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return Machine(
        processor=name or _output("sysctl", "-n", "machdep.cpu.brand_string") or platform.machine(),
        vector_extensions=extensions,
        cores=cores or 1,
        device=jax.devices()[0].device_kind,
        devices=jax.device_count(),
    )


def _version(package: str) -> str | None:
    with contextlib.suppress(metadata.PackageNotFoundError):
        return metadata.version(package)
    return None


def versions() -> dict[str, str | None]:
    packages = *_ALWAYS_PRESENT, *PEER_MODULES.values()
    return {"python": platform.python_version()} | {name: _version(name) for name in packages}


def commit() -> str:
    return _output("git", "describe", "--always", "--dirty", "--exclude=*") or "unknown"
