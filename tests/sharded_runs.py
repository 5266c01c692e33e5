"""Each kind of large analysis, small. As a program: on some devices, in one of some processes.

python -m tests.sharded_runs FOLDER DEVICES [PORT PROCESS]
"""

import functools
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import rua_jax as rua
from rua_jax.execution import chunks
from tests import fleets

UNIT = rua.Inputs({"x": rua.Normal(mean=0, std=1)})


def margin(x):
    return 2.5 - x["x"]


def count(key=0):
    return rua.failure_probability(margin, UNIT, rua.MonteCarlo(81_920), key=key).pf


def subset():
    return rua.failure_probability(margin, UNIT, rua.SubsetSimulation(samples=8192)).pf


def tmcmc():
    return rua.infer(lambda x: -8 * (x["x"] - 1) ** 2, UNIT, rua.TMCMC(1000)).samples["x"]


def double_loop():
    inputs = rua.Inputs({"x": rua.Normal(mean=rua.Interval(0, 1), std=1)})
    method = rua.DoubleLoop(rua.MonteCarlo(4096), search="sample", draws=64)
    bounds = rua.failure_bounds(margin, inputs, method)
    return bounds.lower, bounds.upper


def batch():
    return fleets.draws_of(fleets.calibrated(fleets.fleet(5)))


ANALYSES = count, subset, tmcmc, double_loop, batch


def _join(port, process):
    from jax._src.lib import xla_client

    # JAX has no option for the address that its CPU collectives listen on.
    make = xla_client._xla.make_gloo_tcp_collectives
    xla_client._xla.make_gloo_tcp_collectives = functools.partial(make, hostname="127.0.0.1")
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address, 2, process, coordinator_bind_address=address, cluster_detection_method="deactivate"
    )


def _watched(analysis, found):
    """Notes the most devices that had work at one time."""
    whole, busy = chunks.on_each_device, [0]

    def noting(work, common, shares, brief):
        busy.append(np.count_nonzero(shares[1]))
        return whole(work, common, shares, brief)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(chunks, "on_each_device", noting)
        found[analysis.__name__] = analysis()
    found[f"{analysis.__name__} devices"] = max(busy)


def main(folder, devices, port=None, process=0):
    jax.config.update("jax_num_cpu_devices", devices)
    if port:
        _join(port, process)
    found = {}
    with rua.checkpoint(folder / "kept"):
        for analysis in ANALYSES:
            _watched(analysis, found)
    with rua.checkpoint(folder / "kept"):
        for analysis in ANALYSES:
            np.testing.assert_array_equal(analysis(), found[analysis.__name__])
    if port:
        with pytest.raises(rua.InputError, match="not running the same analysis"):
            count(key=process)
        with pytest.raises(rua.InputError, match="not running the same analysis"):
            rua.failure_probability(lambda x: 2 + process - x["x"], UNIT, rua.MonteCarlo(81_920))
        with jax.default_device(jax.local_devices()[0]):
            found["own count"] = count(key=process)
    np.savez(folder / f"{process}.npz", **found)


if __name__ == "__main__":
    main(Path(sys.argv[1]), *map(int, sys.argv[2:]))
