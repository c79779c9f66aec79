"""Target cascading: elements that are optimised apart, and the coordination that joins them."""
