"""A filter's step as plain C: from a jaxpr, by way of a graph of scalar operations and loops."""
