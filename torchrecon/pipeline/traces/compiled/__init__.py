"""The inner loops of the spike fit, compiled by Numba."""
