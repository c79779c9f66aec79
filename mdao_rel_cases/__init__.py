"""Worked studies, one file each."""
