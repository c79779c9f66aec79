"""HTML pages, made from the JSON data of results and from nothing else."""
