"""The model classes with settings of their own."""
