"""Where runs are made and kept: counting, memory, the cache and workers."""
