"""The failure probability when the inputs' distributions are not fully known."""
