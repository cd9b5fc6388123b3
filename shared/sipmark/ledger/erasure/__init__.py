"""Erasing a person from every table, while their copies keep their numbers."""
