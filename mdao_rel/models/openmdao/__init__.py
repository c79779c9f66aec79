"""An unmodified OpenMDAO problem as a model: its names, wiring, solvers and later edits."""
