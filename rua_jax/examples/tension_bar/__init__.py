"""A bar in tension, whose mean load is learnt from two inspections."""
