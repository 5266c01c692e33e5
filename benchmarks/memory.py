"""Peak memory, as the operating system counts it."""

import resource
import sys


def peak_gigabytes(who: int = resource.RUSAGE_SELF) -> float:
    bytes_per_unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(who).ru_maxrss * bytes_per_unit / 1e9
