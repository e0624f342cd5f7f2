"""The `buhda` command. `main.py` has its options, and the other files carry them out."""
