"""The main job from a cold start, as a user runs it: wall time and peak memory.

python -m benchmarks.main_job [TABLE]
"""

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
        for _ in range(RUNS):
            start = time.perf_counter()
            command = [*rua, "run", str(Path(folder, "study.toml")), *data]
            done = subprocess.run(command, check=True, capture_output=True, text=True)
            print(f"{time.perf_counter() - start:.1f} s", flush=True)
    print(f"Peak memory {peak_gigabytes(resource.RUSAGE_CHILDREN):.2f} GB")
    print(done.stdout)


if __name__ == "__main__":
    main()
