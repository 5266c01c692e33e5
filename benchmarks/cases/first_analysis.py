"""A user's first script. It prints pf and its cov, and imports nothing that the user would not."""

import sys

import rua_jax as rua

inputs = rua.Inputs({"r": rua.Normal(mean=5, std=0.8), "s": rua.Normal(mean=2, std=0.6)})
method = rua.MonteCarlo() if sys.argv[1] == "MonteCarlo" else None
result = rua.failure_probability(lambda x: x["r"] - x["s"], inputs, method)
print(float(result.pf), float(result.cov))
