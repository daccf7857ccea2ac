"""The step control of the Gauss–Newton fit, which all its versions share."""

# Marquardt's damping at the start, and its factor after a step that succeeds.
FIRST_DAMPING = 3e-3
RELAXATION = 0.25
# After a step that fails, it grows by this factor, and to at least this value.
ESCALATION = 10.0
LEAST_RETRY_DAMPING = 1e-2
# A damping that is always there, so that coincident sources have finite errors in float32.
RIDGE = 1e-6
# A step that predicts a smaller decrease of the cost than this is not taken.
TOLERANCE = 0.1
# One that stays within this χ² of its linear model needs no check, and is the last.
NONLINEARITY = 0.3
# A change of this much in a shape counts as much, since it changes even a faint source's errors.
LINEAR_RESHAPING = 0.03

# One step moves a source by at most this many widths, and a mode of its shape by this much.
LONGEST_MOVE = 0.5
LONGEST_RESHAPING = 0.25
# It leaves at least this share of an amplitude, so no sign changes.
LEAST_AMPLITUDE_SHARE = 0.1
# How far size and depth may lie below and above their prior's mean.
MOST_NARROWING = 0.7
MOST_WIDENING = 1.4
# How far stretch and shear may lie from that mean, and from 0.
MOST_SLANT_CHANGE = 0.5
MOST_SLANT = 0.8
# Opposite signs that are closer than this many widths could cancel with any amplitude.
CLOSEST_DIPOLE = 0.7
