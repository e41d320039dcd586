"""How an index becomes an outcome. Each family has a file."""
