"""Checkpoints: saving an analysis as it goes, and resuming it."""
