"""The visible line on a copy's pages. It is a deterrent, and tracing never reads it."""
