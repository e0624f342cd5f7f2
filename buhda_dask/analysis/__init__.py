"""Whole analyses: the method's driver joined to the engine's blocks."""
