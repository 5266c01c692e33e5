"""Problems whose bounds have closed forms."""

from scipy.stats import norm

import rua_jax as rua


def bowl(x):
    """Least inside the box, at a = 0.3 and b = 0.6, where no corner would find it."""
    return x["base"] + x["z"] + (x["a"] - 0.3) ** 2 + (x["b"] - 0.6) ** 2


def bowl_inputs(base=1.0, a=(0.0, 1.0), b=(0.0, 1.0)):
    noise = rua.Normal(mean=0, std=1)
    return rua.Inputs({"base": base, "z": noise, "a": rua.Interval(*a), "b": rua.Interval(*b)})


def bowl_bounds(base=1.0, a=(0.0, 1.0), b=(0.0, 1.0)):
    ranges = (a, 0.3), (b, 0.6)
    least = sum((min(max(centre, low), high) - centre) ** 2 for (low, high), centre in ranges)
    most = sum(max(abs(end - centre) for end in ends) ** 2 for ends, centre in ranges)
    return norm.sf(base + most), norm.sf(base + least)
