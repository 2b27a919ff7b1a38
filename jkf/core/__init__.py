"""The mathematics: small-matrix algebra, Gaussians and the one update."""
