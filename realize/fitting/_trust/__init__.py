"""What the losers of a search say about its winner.

`_evidence` decides which delays are established, and `_aliasing` finds echoes that hide between the
samples. `_alternatives` picks the smaller models that a user may prefer.
"""
