"""The benchmark suite: python -m benchmarks --help"""

import sys

from benchmarks.suite.command import main

sys.exit(main(sys.argv[1:]))
