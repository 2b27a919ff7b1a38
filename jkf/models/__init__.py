"""Model classes, discretisation, simulation and ready-made models."""
