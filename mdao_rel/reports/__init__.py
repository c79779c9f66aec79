"""The HTML report of a run, made from its JSON data and from nothing else."""
