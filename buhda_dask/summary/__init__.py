"""What one read leaves of a panel: sums and maxima over its series, which add up over blocks."""
