"""Interval Monte Carlo (Wang, Zhang and Beer 2018, section 2), and its subset simulation form."""

from rua_jax.imprecise.interval_sampling.method import IntervalMonteCarlo

__all__ = ["IntervalMonteCarlo"]
