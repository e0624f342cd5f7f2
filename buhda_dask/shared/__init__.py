"""`detect`: the changes that series share."""
