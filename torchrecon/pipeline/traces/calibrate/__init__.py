"""Estimating the template, the noise and the baseline of traces from a sample of them."""
