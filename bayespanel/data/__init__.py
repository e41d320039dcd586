"""From data frames to panels and design matrices."""
