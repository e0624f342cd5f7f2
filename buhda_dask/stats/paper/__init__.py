"""The published procedure's thresholds and post-processing stages."""
