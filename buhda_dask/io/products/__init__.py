"""Satellite products that are known by their files' names."""
