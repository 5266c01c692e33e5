"""The main job from a cold start, as a user runs it: wall time and peak memory.

python -m benchmarks.main_job [TABLE]
"""

import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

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
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
    print(f"Peak memory {peak / (1e9 if sys.platform == 'darwin' else 1e9 / 1024):.2f} GB")
    print(done.stdout)


if __name__ == "__main__":
    main()
