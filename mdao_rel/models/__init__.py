"""Functions and OpenMDAO problems behind one interface, bound to their random inputs."""
