"""The benchmark suite, and statistical studies too long for the tests. Run from the checkout."""
