"""Settings for processes whose time goes mostly to compiling. Import it before JAX."""

import gc
import importlib.metadata
import os

# This skips LLVM's passes, but not XLA's own.
if os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1") == "1":
    flags = "--xla_cpu_parallel_codegen_split_count=1"
    if importlib.metadata.version("jaxlib").startswith("0.10."):  # Later ones lack this flag.
        flags += " --xla_cpu_use_fusion_emitters=false"
    os.environ.setdefault("XLA_FLAGS", flags)

# The workers already fill the cores, and BLAS threads that wait for one spin.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

gc.set_threshold(100_000, 50, 100)  # Tracing makes many small objects, and few cycles.
