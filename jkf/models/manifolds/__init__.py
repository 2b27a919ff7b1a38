"""Spaces of states that are not vectors, such as rotations."""
