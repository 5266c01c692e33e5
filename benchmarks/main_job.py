"""The main job as a user runs it, from a cold start and a second time: wall time and peak memory.

python -m benchmarks.main_job [TABLE]
"""

import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.memory import peak_gigabytes

RUNS = 3


def main() -> None:
    rua = [sys.executable, "-m", "rua_jax.cli"]
    data = [word for table in sys.argv[1:2] for word in ("--data", table)]
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run([*rua, "example", "crack-growth", folder], check=True, capture_output=True)
        command = [*rua, "run", str(Path(folder, "study.toml")), *data]
        for run in range(RUNS):
            own = os.environ | {"RUA_CACHE_DIR": str(Path(folder, f"cache-{run}"))}
            for kind in ("Cold", "Again"):
                start = time.perf_counter()
                done = subprocess.run(command, check=True, capture_output=True, text=True, env=own)
                print(f"{kind}: {time.perf_counter() - start:.1f} s", flush=True)
    print(f"Peak memory {peak_gigabytes(resource.RUSAGE_CHILDREN):.2f} GB")
    print(done.stdout)


if __name__ == "__main__":
    main()
