"""Spikes and echoes in traces."""
