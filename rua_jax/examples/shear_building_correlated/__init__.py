"""The shear building with one group of strongly correlated stiffnesses."""
