"""Functions and OpenMDAO problems behind one interface that counts their runs."""
