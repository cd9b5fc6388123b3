"""Marks that a master had before it was marked, because a page of it came from an issued copy.

This package gathers the facts. What they mean for a verdict is rule 2 in `attribution`.
"""
