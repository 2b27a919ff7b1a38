"""Constraints, objectives, the optimisation loop, uncertainty and the result of a fit."""
