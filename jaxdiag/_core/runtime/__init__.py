"""Running programs well: devices, memory, the mode of autodiff, and reuse outside `jit`."""
