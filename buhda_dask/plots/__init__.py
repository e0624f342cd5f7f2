"""Plots of results. None loads more of a panel than it draws."""
