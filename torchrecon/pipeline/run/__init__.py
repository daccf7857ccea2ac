"""A run over all frames, a job at a time: here, on a cluster, or as a lazy graph."""
