"""Tracing from screenshots, scans and photos: find the page, register it, measure its marks."""
