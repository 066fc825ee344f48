"""Compile for an NVIDIA H100 without having one, and read off what the program would do.

XLA's GPU compiler can work from a description of the device. Nothing is run.
"""

import math
import re
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import topologies

# NVIDIA's published figures for the H100 SXM5, in the fields of XLA's GpuDeviceInfoProto.
_DEVICE = """
platform_name: "CUDA"  device_description_str: "NVIDIA H100 80GB HBM3"
runtime_version { major: 12 minor: 9 }  dnn_version_info { major: 9 minor: 22 }
gpu_device_info {
  cuda_compute_capability { major: 9 }
  core_count: 132  fpus_per_core: 128  clock_rate_ghz: 1.98
  threads_per_warp: 32  threads_per_block_limit: 1024  threads_per_core_limit: 2048
  registers_per_block_limit: 65536  registers_per_core_limit: 65536
  shared_memory_per_block: 49152  shared_memory_per_block_optin: 232448
  shared_memory_per_core: 233472  l2_cache_size: 52428800
  device_memory_size: 80000000000  memory_bandwidth: 3352320000000
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
}
"""
_KERNELS = {"fusion", "custom-call", "copy", "sort"}
_SLICES = {"slice", "dynamic-slice", "gather"}
_LINE = re.compile(r"\s*(?:ROOT )?%(\S+) = (\(.*?\)|\S+) ([\w-]+)\((.*?)\)(.*)")


class Counts(NamedTuple):
    """For one run of a program."""

    launches: float
    waits: float  # for the host, which has to decide a branch or whether a loop goes on
    bytes: float  # read and written by kernels
    memory: float  # bytes of scratch space
    seconds: float  # to trace and compile
    most_library_calls: int  # for any one operation, which should not grow with the series


class _Operation(NamedTuple):
    name: str
    size: int
    shape: tuple[int, ...]  # If it has several results, this is the first one's.
    kind: str
    operands: list[str]
    details: str


def counts(function: Callable[..., Any], shapes: Sequence[tuple[int, ...]]) -> Counts:
    """Those of a function of float32 arrays."""
    device = topologies.get_topology_desc("h100", "cuda", topology="1x1x1", target_config=_DEVICE)
    place = jax.NamedSharding(jax.sharding.Mesh(device.devices[:1], "device"), jax.P())
    arguments = [jax.ShapeDtypeStruct(shape, np.float32, sharding=place) for shape in shapes]
    start = time.perf_counter()
    program = jax.jit(function).lower(*arguments).compile()
    seconds = time.perf_counter() - start
    memory = program.memory_analysis().temp_size_in_bytes
    text = program.as_text()
    calls = [_launches(x) for body in _bodies(text).values() for x in body]
    return Counts(*read(text), memory, seconds, max(calls))


def read(text: str) -> np.ndarray:
    """The launches, waits and bytes of a compiled program.

    A branch counts as its cheapest arm, which serves ordinary data, and a loop
    of unknown length as one turn.
    """
    bodies = _bodies(text)

    def costs(name: str) -> Iterator[np.ndarray]:
        sizes = {x.name: x.size for x in bodies[name]}
        for x in bodies[name]:
            called = [word for word in re.findall(r"%([\w.-]+)", x.details) if word in bodies]
            if x.kind == "fusion":
                yield np.array([1, 0, _traffic(bodies[called[0]])])
            elif x.kind in _KERNELS:
                moved = x.size + sum(sizes.get(name, 0) for name in x.operands)
                yield np.array([_launches(x), 0, moved])
            elif x.kind == "conditional":
                yield min(map(total, called), key=lambda cost: cost[0]) + [0, 1, 0]
            elif x.kind == "call":
                yield total(called[0])
            elif x.kind == "while":
                turn = total(re.findall(r"body=%([\w.-]+)", x.details)[0])
                known = re.findall(r'known_trip_count":\{"n":"(\d+)', x.details)
                yield turn * int(known[0]) if known else turn + [1, 1, 0]

    def total(name: str) -> np.ndarray:
        return sum(costs(name), np.zeros(3))

    return total("ENTRY")


def _bodies(text: str) -> dict[str, list[_Operation]]:
    bodies: dict[str, list[_Operation]] = {}
    for line in text.splitlines():
        if head := re.match(r"(ENTRY )?%(\S+) .*\{$", line):
            body = bodies.setdefault("ENTRY" if head[1] else head[2], [])
        elif found := _LINE.match(line):
            operands = re.findall(r"%([\w.-]+)", found[4]) or [found[4]]
            shape = tuple(map(int, re.findall(r"\d+", found[2].partition("[")[2].split("]")[0])))
            body.append(_Operation(found[1], _size(found[2]), shape, found[3], operands, found[5]))
    return bodies


def _launches(x: _Operation) -> int:
    target = re.search(r'custom_call_target="(.*?)"', x.details)
    return library_calls(target[1], x.shape) if target else 1


def library_calls(target: str, shape: Sequence[int]) -> int:
    """How often jaxlib calls cuSOLVER or cuSPARSE for an operation whose result has this shape.

    The rules are from jaxlib's `solver_kernels_ffi.cc` and `sparse_kernels.cc`. A routine that is
    not listed here counts as one call for each matrix.
    """
    if not target.startswith(("cusolver", "cusparse")):
        return 1
    *batch, rows, columns = shape
    matrices = math.prod(batch)
    small_beside_the_batch = max(rows, columns) // matrices <= 128
    takes_a_batch = {
        "cusolver_geqrf_ffi": small_beside_the_batch,
        "cusolver_getrf_ffi": small_beside_the_batch and rows == columns,
        "cusolver_potrf_ffi": True,
        "cusolver_syevd_ffi": True,  # Older releases of jaxlib take a batch only up to 32 rows.
        "cusparse_gtsv2_ffi": columns == 1,
    }
    return 1 if takes_a_batch.get(target) else matrices


def _size(shapes: str) -> int:
    arrays = re.findall(r"(?:pred|[a-z]+(\d+))\[([\d,]*)\]", shapes)
    return sum(
        int(bits or 8) // 8 * int(np.prod([int(n) for n in dims.split(",") if n]))
        for bits, dims in arrays
    )


def _traffic(fusion: list[_Operation]) -> int:
    """A fusion reads only the slices that it takes, and writes only those that it updates."""
    by_name = {x.name: x for x in fusion}

    def read_of(x: _Operation) -> int:
        def by(user: _Operation) -> int:
            if user.kind == "bitcast":
                return read_of(user)
            if user.kind == "dynamic-update-slice" and user.operands[0] == x.name:
                return 0
            return user.size if user.kind in _SLICES else x.size

        users = [user for user in fusion if x.name in user.operands]
        return min(sum(map(by, users)), x.size)

    def written(x: _Operation) -> int:
        if x.kind in ("tuple", "bitcast"):
            return sum(written(by_name[name]) for name in x.operands)
        return by_name[x.operands[1]].size if x.kind == "dynamic-update-slice" else x.size

    return sum(read_of(x) for x in fusion if x.kind == "parameter") + written(fusion[-1])
