"""Hierarchies of studies: elements and their couplings, and two ways to coordinate them."""
