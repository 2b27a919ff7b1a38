"""Structures, which find their own start and order in the data, and `identify`."""
