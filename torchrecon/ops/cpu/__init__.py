"""Numba versions of the ops. Only `ops` imports them, and only on first use."""
