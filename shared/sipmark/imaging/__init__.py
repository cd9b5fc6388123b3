"""Loading, cleaning, levelling and registering pictures. Knows no watermark."""
