"""The default method: its noise model, its tests and its search. See docs/method.md."""
