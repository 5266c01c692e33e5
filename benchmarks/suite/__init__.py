"""The harness: it runs each case in a process of its own, and records and draws the results."""
