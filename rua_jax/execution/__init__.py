"""Running a model: in chunks, on every core, from the host or inside a compiled program."""
