"""Where samples are, and how far apart."""
