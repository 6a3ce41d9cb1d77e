"""Runnable examples: `python -m examples.<name>` from the checkout."""
