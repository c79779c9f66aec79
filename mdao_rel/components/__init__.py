"""One thin ExplicitComponent per method."""
