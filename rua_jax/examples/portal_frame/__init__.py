"""A portal frame under a wind load known only by its moments."""
