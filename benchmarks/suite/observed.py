"""Runs a module as `python -m` would, and writes down what it used.

python -m benchmarks.suite.observed REPORT MODULE [ARGUMENT ...]
"""

import json
import runpy
import sys
import time
from pathlib import Path

from benchmarks.memory import peak_gigabytes
from benchmarks.suite.meters import CompileClock, device_gigabytes


def main() -> None:
    report, sys.argv = Path(sys.argv[1]), sys.argv[2:]
    with CompileClock() as clock:
        try:
            runpy.run_module(sys.argv[0], run_name="__main__")
        finally:
            used = {
                "processor": time.process_time(),
                "compile_seconds": clock.seconds,
                "peak_memory": peak_gigabytes(),
                "device_memory": device_gigabytes(),
            }
            report.write_text(json.dumps(used))


if __name__ == "__main__":
    main()
