"""Stating a problem's inputs, and the map x = T(u, theta) that they define."""
