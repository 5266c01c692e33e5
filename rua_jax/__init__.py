"""Reliability and uncertainty analysis in JAX. Importing it turns on JAX's float64."""

import os
import sys

import lazy_loader

# JAX takes a second to import, which `rua --help` and the table reader can do without.
if "jax" in sys.modules:
    sys.modules["jax"].config.update("jax_enable_x64", True)
else:
    os.environ["JAX_ENABLE_X64"] = "1"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
del os, sys, lazy_loader
