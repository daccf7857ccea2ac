"""Triton kernels. They have run in Triton's interpreter and been compiled, but never on a GPU."""
