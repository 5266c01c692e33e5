"""Showing results: a summary in words, and plots."""
