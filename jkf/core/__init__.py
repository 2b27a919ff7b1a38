"""Small-matrix algebra, Gaussian predict and condition, records and their checks."""
