"""`method="paper"`: the published procedure, which alone makes passes over held prefix sums."""
