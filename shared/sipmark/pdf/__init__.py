"""Opening, measuring and writing PDFs. Knows no watermark."""
