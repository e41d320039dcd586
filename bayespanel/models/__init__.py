"""The model classes: their graphs and simulators."""
