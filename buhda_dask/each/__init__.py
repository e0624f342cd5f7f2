"""Each series' own changes: `detect_each`."""
