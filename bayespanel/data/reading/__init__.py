"""From a file as it was saved to a panel, with a note of everything that was cleaned."""
