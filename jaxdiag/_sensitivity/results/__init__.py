"""What an analysis keeps: the sums, the bounds that follow from them, and their table."""
