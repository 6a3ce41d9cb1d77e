"""Running programs well: devices, memory, the mode of autodiff, and the cache of bare calls."""
