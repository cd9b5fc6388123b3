"""Give every copy of a PDF an invisible number, and say whose copy a found file is."""
