"""Alerts on new dates: `monitor`, `update` and `alerts`."""
