"""From raw data to sources: background, noise, the solve and the spike table."""

from torchrecon.pipeline.deconvolution import Deconvolution, deconvolve

__all__ = ["Deconvolution", "deconvolve"]
