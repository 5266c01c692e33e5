"""Arrays in, arrays out. Nothing here checks its input or imports the rest of the package."""
