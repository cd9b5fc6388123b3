"""Frames in word gaps."""
