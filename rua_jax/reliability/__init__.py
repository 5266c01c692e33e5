"""The probability of failure for known input distributions."""
