"""A run: the statistics joined to the engine's blocks. Whole, by groups, or on components."""
