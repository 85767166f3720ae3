"""Searches that are repeated with weights from their own residual.

`_weights` estimates how the noise follows the signal, and `_glitches` sets bad samples aside.
"""
