"""`detect`: the changes that a panel's series share, from its summary."""
