"""Passivity of network models.

`_index` defines what is measured, `_scan` searches the axis for its worst value, and `_check` gives
the verdict. `_violations` is the quicker search that enforcement repeats.
"""
