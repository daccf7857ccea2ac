"""The scoreboard: `deconvolve` at its defaults beside simple baselines, on public files."""
