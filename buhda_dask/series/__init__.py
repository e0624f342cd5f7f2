"""The one fitter of a series' changes."""
