"""The images of which pages are made: where they lie, their samples, and coding them anew."""
