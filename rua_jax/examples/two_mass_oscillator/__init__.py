"""Two coupled oscillators, whose masses and springs are measured at two inspections."""
