"""Where the samples are, and sums over their pairs."""
