"""The names of the rows and columns of the arrays that the spike fit works on."""

# The columns of a spike train, and of a group of spikes within one.
CELL, AMPLITUDE = range(2)
# The rows of a table of penalties, by the sign of the spike.
POSITIVE, NEGATIVE = range(2)
# The columns of a run of missing slots.
START, STOP = range(2)
# The last columns of a candidate spike.
ENERGY, GRADIENT, AT_CELL = range(-3, 0)
# The groups of a workspace: the best so far, the spikes that stay, a trial, and a spare.
BEST, KEPT, TRIAL, SPARE = range(4)
# What is measured of a fitted spike.
CELL_ERROR, AMPLITUDE_ERROR, NORM = range(3)
