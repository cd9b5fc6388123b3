"""The one costly look at a master: its words, gaps and image cells, which give its layout."""
