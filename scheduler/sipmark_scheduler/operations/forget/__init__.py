"""Erasing a person from all that sipmark keeps, while their copies keep their numbers."""
