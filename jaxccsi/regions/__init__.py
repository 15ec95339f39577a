"""Sharp images: regions of one material each, whose outlines and values are fitted to the data."""
