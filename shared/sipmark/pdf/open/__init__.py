"""Opening a PDF or refusing it, and seeing it as a viewer does."""
