"""Benchmarks against peers. Each contender gets the same problem, accuracy and threads."""
