"""What the noise of a sweep is like.

`_level` measures the noise in one residual, and tests whether anything else is left. `_weights`
estimates how its size follows the signal, and `_glitches` sets single bad samples aside.
"""
