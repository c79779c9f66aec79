"""Hierarchies of studies: elements, links, target cascading and the all-in-one chain."""
