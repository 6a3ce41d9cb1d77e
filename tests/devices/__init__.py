"""Checks that need several devices. `test_scaling` runs each file in a process of its own."""
