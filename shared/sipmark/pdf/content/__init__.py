"""Reading the text of content streams, whole strings at a time, and making room to move it."""
