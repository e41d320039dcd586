"""Tables and figures, and writing them to files."""
