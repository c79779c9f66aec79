"""The first-order reliability method: searches for design points, and their confirmation."""
