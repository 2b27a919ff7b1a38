"""jkf beside its peers, on the same data in float64. Run `python -m experiments.benchmarks --help`."""
