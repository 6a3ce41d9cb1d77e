"""Trees, probes, running moments, the streaming loop and `Estimate`."""
