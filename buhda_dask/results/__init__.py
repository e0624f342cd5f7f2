"""Results: the Dataset, and its tables and plots."""
