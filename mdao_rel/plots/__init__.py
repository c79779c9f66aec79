"""Plots as data, which a run folder can store, and their drawing as SVG."""
