"""Monte Carlo studies, diagnostics and plots."""
