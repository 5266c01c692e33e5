"""The frame of Betz, Papaioannou and Straub (2022) by Monte Carlo, with its time and peak memory.

python -m benchmarks.frame SAMPLES
"""

import sys
import time

import rua_jax as rua
from benchmarks.memory import peak_gigabytes
from tests.problems import frame, frame_inputs, frame_proof_load


def main() -> None:
    method = rua.MonteCarlo(int(float(sys.argv[1])))
    for correlation in (0.0, 0.5):
        for name, given in (("P(F)", None), ("P(F given D)", frame_proof_load)):
            start = time.perf_counter()
            result = rua.failure_probability(
                frame, frame_inputs(correlation), method, given=given, throw=False
            )
            print(
                f"correlation {correlation}: {name} = {result.pf:.4e}, cov {result.cov:.2%}, "
                f"log P(D) = {result.log_evidence:.7f}, {time.perf_counter() - start:.0f} s",
                flush=True,
            )
    print(f"Peak memory {peak_gigabytes():.2f} GB")


if __name__ == "__main__":
    main()
