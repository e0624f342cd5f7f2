"""A panel's epochs, by least squares: `segment`."""
