"""The problems of `stress.py`: their shapes, their truths, and the studies that state them."""
