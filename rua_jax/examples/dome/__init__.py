"""A truss dome of 120 bars, whose loads are measured at two inspections."""
