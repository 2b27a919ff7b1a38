"""From the graph to the text of the three C files."""
