"""A corroded beam, whose section is measured at two inspections."""
