"""What does not change: the noise, and what is fitted beside the changes."""
