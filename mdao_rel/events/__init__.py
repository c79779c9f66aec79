"""Event algebra and its decision diagram."""
