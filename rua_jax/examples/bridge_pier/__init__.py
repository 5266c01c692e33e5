"""A seismically isolated bridge pier with normal stiffnesses."""
