"""The inner loops of the image stages, compiled by Numba."""
