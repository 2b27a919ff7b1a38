"""Tables, saved fits and the bundled data."""
