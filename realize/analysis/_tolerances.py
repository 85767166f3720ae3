"""The tolerances that decide verdicts. Each is a ratio, so no verdict depends on units.

Ranks are decided by `linalg.ranks.RANK_TOLERANCE`. Numbers that only bound the effort of a search
stand beside that search.
"""

# Delays count as rationally related if they are so to this accuracy.
DELAY_RELATION = 1e-13
# The accuracy to which the radius γ₀ of a difference equation is trusted. Strong stability needs
# γ₀ below 1 by this much.
RADIUS_ACCURACY = 1e-10

# The largest rounding error of det Δ, relative to its value, at which a sample may be used:
ROOT_NOISE = 1e-3  # to enclose a root,
COUNT_NOISE = 0.2  # to follow the phase in a count of roots,
DETERMINANT_NOISE = 0.01  # to check a reduction or a verdict against the equations as given,
RESPONSE_NOISE = 1e-3  # and to bound the rounding of the response to first order.

# A count by the argument principle is accepted if it is this close to a whole number.
COUNT_ACCURACY = 0.05
# A reduction keeps the roots if it changes log det Δ by less than this. Rouché's theorem allows a
# relative change of 1, but on the whole contour, of which only samples are seen.
ROUCHE_BOUND = 0.2
# A loop gain λ counts as 1, so that roots touch the axis, if (|λ| − 1) / (|λ| + 1) is within this.
UNIT_GAIN = 1e-13

# A gain counts as unbounded if it grows by this factor over two or three decades.
UNBOUNDED_GROWTH = 30.0
# A band is searched for the H∞ norm if its gain may exceed the best one found by this share.
HINF_ACCURACY = 1e-9

# A passivity index up to here is passive: a lossless model reaches 1 only to rounding.
PASSIVE_LIMIT = 1 + 1e-10
# A response is taken to be known to this share of the terms that add up to it.
RESPONSE_ROUNDING = 1e-13
# The modes stand in for the equations if they amplify rounding by less than this factor.
MODAL_AMPLIFICATION = 1e4
# A chain of roots counts as lossless if it grows by at most this share in the longest delay.
CHAIN_GROWTH = 1e-6
# The confirmation of passivity samples at Re s = this · Im s, and allows a violation of this size.
CONFIRMATION_MARGIN = 1e-6
