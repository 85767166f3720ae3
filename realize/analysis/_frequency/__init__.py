"""The response along the frequency axis, and its norms.

`_transfer` and `_modal` evaluate it, `_sweep` chooses the samples, and `_envelope` bounds it over
the phases of the delays. `_hinf` and `_h2` build on those.
"""
