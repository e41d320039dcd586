"""What a model implies: effects, predictions, transitions and states."""
