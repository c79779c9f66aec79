"""Run folders: writing, reading and replay."""
