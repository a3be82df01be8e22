"""Square matrices that are held as their entries alone."""
