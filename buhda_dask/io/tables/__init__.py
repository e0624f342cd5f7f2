"""Tables as people save them: cells first, then their layout, dates and numbers."""
