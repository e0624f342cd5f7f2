"""From the user's labelled data and options to plain arrays, checked before any heavy work."""
