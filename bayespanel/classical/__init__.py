"""Classical estimators that need no integration."""
