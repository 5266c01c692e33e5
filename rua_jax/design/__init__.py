"""The gradient of pf by name, and the search for a design."""
