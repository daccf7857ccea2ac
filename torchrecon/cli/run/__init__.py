"""`torchrecon deconvolve` from disk to disk, in bounded memory.

Each job's findings go to a journal as they come. Once all are there, the outputs are made from it.
"""
