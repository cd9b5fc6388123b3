"""Writing a PDF that loses nothing, and stays the kind of file that it was."""
