"""The methods' names and the mark format's version, for code that loads no PDF library."""

METHODS = ("spacing", "grid", "graph")
FORMAT_VERSION = 1
