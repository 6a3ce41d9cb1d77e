"""Random probes, and the loop that streams them."""
