"""Readers of files that another library parses: MAT, NPZ, NPY, UFF and xlsx."""
