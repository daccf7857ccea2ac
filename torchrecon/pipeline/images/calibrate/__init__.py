"""Estimating the PSF, the noise and the background of images from a sample of them."""
