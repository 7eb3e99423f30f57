"""The model factories. Every module here is imported, and whatever it marks with `@factory` is public."""
