"""`TransferFunction`: a rational function of s and a dead time for each output and input."""
