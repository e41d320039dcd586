"""The formula dialect, and its terms evaluated on a panel."""
