"""Study, drivers by name, results and recording."""
