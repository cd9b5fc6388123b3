"""The three ways to carry a number."""
