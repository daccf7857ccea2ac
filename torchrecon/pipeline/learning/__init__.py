"""Learning the instrument, once for a run, from a sample of its data."""
