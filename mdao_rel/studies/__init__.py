"""`Study`: from declarations to a problem; analysis, verification and sweeps."""
