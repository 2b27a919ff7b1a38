"""The plumbing: checks of input, records, labels, compiling, devices and progress."""
