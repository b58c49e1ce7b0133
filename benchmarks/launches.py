"""Compile the accelerator's jobs for an H100 with no GPU at hand, and count what they would do.

pip install --no-deps --target .gpu_cache jax-cuda12-{pjrt,plugin}==X nvidia-cuda-nvcc-cu12
PYTHONPATH=.gpu_cache python -m benchmarks.launches [JOB ...]

X is your version of jaxlib. Nothing runs, so these are counts and not times.
"""

import collections
import math
import os
import re
import sys
import time
import warnings
from collections.abc import Iterator

os.environ["JAX_PLATFORMS"] = "cpu"
os.environ["JAX_SKIP_CUDA_CONSTRAINTS_CHECK"] = "1"
os.environ["JAXADAPT_LAYOUT"] = "wide"
os.environ["JAXADAPT_MEMORY_GB"] = "32"

import jax
from jax.experimental.topologies import get_topology_desc

import jaxadapt as ja

from .common import data_folder, machine
from .jobs import Job, Jobs

_H100 = {
    "cuda_compute_capability": "{major: 9}",
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "device_memory_size": 80 * 2**30,
    "memory_bandwidth": 3_350_000_000_000,
    "l2_cache_size": 50 * 2**20,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 227 * 1024,
    "shared_memory_per_core": 228 * 1024,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}
_KERNELS = {"fusion", "custom-call", "copy", "copy-start", "sort", "async-start", "fft"}
_INSTRUCTION = re.compile(r"%(?P<name>\S+) = (?P<type>.+?) (?P<code>[a-z-]+)\((?P<rest>.*)")
_ARRAY = re.compile(r"\b(?:pred|(?!s8)[a-z]+(?P<bits>\d+))\[(?P<shape>[\d,]*)")  # s8 is scratch


def _computations(module: str) -> dict[str, list[re.Match]]:
    """Each one's instructions. The entry comes last."""
    found: dict[str, list[re.Match]] = {}
    for line in module.splitlines():
        if header := re.match(r"(?:ENTRY )?%(\S+) ", line):
            instructions = found[header[1]] = []
        elif found and (instruction := _INSTRUCTION.search(line)):
            instructions.append(instruction)
    return found


def _bytes(type_: str) -> Iterator[int]:
    for array in _ARRAY.finditer(type_):
        yield math.prod(map(int, re.findall(r"\d+", array["shape"]))) * int(array["bits"] or 8) // 8


def work(computations: dict[str, list[re.Match]], name: str) -> collections.Counter:
    """A branch counts its longest arm. A loop of unknown length counts once, with a wait."""
    total = collections.Counter()
    for instruction in computations[name]:
        code, rest = instruction["code"], instruction["rest"]
        if code in _KERNELS:
            in_place = re.search(r"scatter|dynamic.update", instruction["name"])
            total.update(launches=1, bytes=0 if in_place else sum(_bytes(instruction["type"])))
        elif code in ("while", "conditional", "call"):
            bodies = re.sub(r"condition=\S+", "", rest.partition("), ")[2])
            arms = [
                work(computations, x)
                for x in re.findall(r"%([\w.-]+)", bodies)
                if x in computations
            ]
            turns = re.search(r'known_trip_count":\{"n":"(\d+)', rest)
            for key, count in max(arms, key=lambda arm: arm["launches"]).items():
                total[key] += count * (int(turns[1]) if turns else 1)
            total["waits"] += code != "call" and not turns
    return total


def row(job: Job) -> str:
    card = " ".join(f"{name}: {value}" for name, value in _H100.items())
    target = f'platform_name: "CUDA" gpu_device_info {{ {card} }}'
    (device,) = get_topology_desc("H100", "cuda", target_config=target, topology="1x1x1").devices
    placed = jax.sharding.SingleDeviceSharding(device)
    start = time.process_time()
    speech = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=placed), job.speech
    )
    lowered = jax.jit(jax.vmap(job.function)).lower(speech)
    compiled = lowered.compile({"xla_gpu_autotune_level": 0})
    spent = time.process_time() - start
    computations = _computations(compiled.as_text())
    total = work(computations, [*computations][-1])
    memory = compiled.memory_analysis().temp_size_in_bytes
    return (
        f"{total['launches']:,} | {total['waits']:,} | {total['bytes'] / 1e9:.0f} | "
        f"{memory / 1e9:.1f} | {spent:.0f}"
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", ja.Notice)
    model = ja.load_model("en-us", data_folder() / "ocean/lexicon.dic")
    makers = Jobs(model, ja.read_corpus(data_folder() / "ocean/adapt")).makers()
    print(machine())
    print("| job | launches | waits | GB written | temporary GB | CPU seconds to compile |")
    for name in sys.argv[1:] or makers:
        print(f"| {name} | {row(makers[name]())} |", flush=True)
