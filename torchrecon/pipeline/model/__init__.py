"""What is assumed of the data: the PSF, the noise, the instrument and the sources."""
