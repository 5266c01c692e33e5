"""Peak memory, as the operating system counts it."""

import re
import resource
import sys
from pathlib import Path


def peak_gigabytes() -> float:
    # Linux starts a child's ru_maxrss from its parent's, but not this figure.
    status = Path("/proc/self/status")
    if status.exists() and (found := re.search(r"VmHWM:\s*(\d+) kB", status.read_text())):
        return int(found[1]) * 1024 / 1e9
    bytes_per_unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * bytes_per_unit / 1e9
