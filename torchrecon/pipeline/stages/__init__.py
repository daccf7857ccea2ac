"""The stages of a frame. Each takes a `Scene`, and improves one part of it."""
