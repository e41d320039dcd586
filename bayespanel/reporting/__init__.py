"""Tables for papers, and the report."""
