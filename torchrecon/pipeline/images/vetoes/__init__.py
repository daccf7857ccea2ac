"""Tests that drop a fitted source which is better explained by something else."""
