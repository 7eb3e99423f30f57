"""From files and data frames to checked responses and design matrices."""
