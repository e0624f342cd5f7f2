"""Segmenting one series at a time: equations (19) to (21)."""
