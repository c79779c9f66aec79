"""The mdao-rel command: argument parsing and printing."""
