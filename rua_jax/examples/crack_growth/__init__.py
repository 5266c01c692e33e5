"""Fatigue crack growth in centre-cracked aluminium panels."""
