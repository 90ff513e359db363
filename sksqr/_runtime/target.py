"""The processor that Numba compiles for, which its settings can make other than this one."""

import functools

import numba
from llvmlite import binding


def name() -> str:
    chosen = numba.config.CPU_NAME
    return str(binding.get_host_cpu_name() if chosen is None else chosen)


def features() -> list[str]:
    """Return LLVM's words for what the processor has and lacks, such as "+avx2" and "-sse4a"."""
    if numba.config.CPU_FEATURES is not None:
        return str(numba.config.CPU_FEATURES).split(",")
    try:
        host = binding.get_host_cpu_features()
    except RuntimeError:  # LLVM cannot tell on some systems.
        return []
    if not numba.config.ENABLE_AVX:
        host.update({feature: False for feature in host if feature.startswith("avx")})
    return str(host.flatten()).split(",")


def has_vectors(*extensions: str) -> bool:
    """Whether the last of these extensions is there, and none that it builds on is switched off."""
    listed = features()
    return f"+{extensions[-1]}" in listed and not any(f"-{e}" in listed for e in extensions)


@functools.cache
def has_avx512() -> bool:
    return has_vectors("avx", "avx2", "avx512f")
