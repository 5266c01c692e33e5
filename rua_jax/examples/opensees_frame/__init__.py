"""A braced steel frame, solved by OpenSeesPy."""
