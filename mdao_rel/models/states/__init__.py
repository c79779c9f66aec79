"""States: inputs that are solved, in every run, so that some equalities hold."""
