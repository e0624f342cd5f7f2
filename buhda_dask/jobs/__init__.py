"""Unattended runs: checkpoints, status, safe output, and the driver on the cluster."""
