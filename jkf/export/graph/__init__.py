"""The graph between a jaxpr and C, in which constants are folded and equal terms are one node."""
