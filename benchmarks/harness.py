"""Timing and tables for the benchmarks."""

import dataclasses
import statistics
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np


@dataclasses.dataclass
class Timing:
    seconds: float
    compile_seconds: float
    mebibytes: float


def interleaved(calls: Sequence[Callable[[], Any]], rounds: int) -> list[float]:
    """The median seconds of each warm call. They take turns, so that drift hits all alike."""
    times: list[list[float]] = [[] for _ in calls]
    for _ in range(rounds + 1):
        for call, record in zip(calls, times, strict=True):
            start = time.perf_counter()
            jax.block_until_ready(call())
            record.append(time.perf_counter() - start)
            # Large buffers are freed in the background, which would slow the next call.
            time.sleep(min(record[-1] / 4, 0.4))
    return [statistics.median(record[1:]) for record in times]


def race(functions: Sequence[Callable[..., Any]], *args: Any, rounds: int = 7) -> list[Timing]:
    """Jits each function and times it on the same arguments."""
    programs, compile_times = [], []
    for function in functions:
        start = time.perf_counter()
        programs.append(jax.jit(function).lower(*args).compile())
        compile_times.append(time.perf_counter() - start)
    seconds = interleaved([lambda program=p: program(*args) for p in programs], rounds)
    return [
        Timing(run, build, program.memory_analysis().temp_size_in_bytes / 2**20)
        for run, build, program in zip(seconds, compile_times, programs, strict=True)
    ]


def header(title: str, *columns: str) -> None:
    print(f"\n{title} (JAX {jax.__version__})\n")
    row(*columns)
    print("|---" * len(columns) + "|")


def row(*cells: Any) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def speed_header(title: str) -> None:
    header(title, "Workload", "Peer", "ms", "Peer's ms", "Speed-up", "MiB", "Compile, s")


def speed_row(workload: str, peer_name: str, ours: Timing, peer: Timing) -> None:
    row(
        workload,
        peer_name,
        f"{ours.seconds * 1e3:.1f}",
        f"{peer.seconds * 1e3:.1f}",
        f"{peer.seconds / ours.seconds:.2f}×",
        f"{ours.mebibytes:.0f} / {peer.mebibytes:.0f}",
        f"{ours.compile_seconds:.1f} / {peer.compile_seconds:.1f}",
    )


def relative_errors(value: np.ndarray, exact: np.ndarray) -> str:
    """For the median entry / in the 2-norm. Entries that are exactly 0 have no relative error."""
    error = np.abs(np.asarray(value, float) - exact)
    median = np.median(error[..., exact != 0] / np.abs(exact[exact != 0]))
    return (
        f"{median:.2g} / {np.sqrt(np.mean(error**2) / np.mean(np.square(exact, dtype=float))):.2g}"
    )
