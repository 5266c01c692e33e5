"""The truss dome of 120 bars, with the area of each bar to be chosen."""
