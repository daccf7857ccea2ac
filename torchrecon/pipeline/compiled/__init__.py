"""The pipeline's Numba kernels. They take NumPy arrays, and release the interpreter's lock."""
