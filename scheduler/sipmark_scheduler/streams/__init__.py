"""Requests from other services by Redis streams, and the answers to them."""
