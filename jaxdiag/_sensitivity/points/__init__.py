"""Where a model is run: points drawn from its inputs or given by the user, and groups of inputs."""
