"""Measured frequency responses: their estimate from records, and the models that are fitted to them."""
