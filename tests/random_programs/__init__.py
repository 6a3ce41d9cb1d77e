"""Random networks, checked against dense derivatives: `python -m tests.random_programs --help`."""
