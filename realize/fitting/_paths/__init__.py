"""Sums of delayed rational paths that share poles: cables, dead times, large rational models."""
