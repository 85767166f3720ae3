"""Passivity: its `_index`, the full `_check`, and the quicker `_violations` for enforcement."""
