"""Passivity of network models.

Read `_index` (what is measured), `_violations` (where it is searched) and `_check` (the verdict).
"""
