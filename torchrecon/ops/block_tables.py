"""What a fused block reads and writes, in the orders that its caller and its kernel share."""

FIELDS = ("x", "previous", "residual", "previous_residual", "excess")
INPUTS = ("y", "mask", "truth")
NUMBERS = ("step", "threshold", "dt", "momentum", "age", "goal", "ceiling", "misfit")
# The floats across a strip of the spectral block: the widest vector.
STRIP_WIDTH = 16
