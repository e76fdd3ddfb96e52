"""A stand-in for a GPU, built from backend.cpp: its tensors have values, and CUDA's refusals.

It has none of CUDA's asynchrony, rounding or memory, and no autograd, sparse layouts or
convolutions. It keeps torch's own name for such a backend. Under another, torch would take it for
the accelerator, also in all the tests that follow.
"""

import contextlib
import ctypes
import functools
import hashlib
import os
import subprocess
import types
from pathlib import Path

import torch

SOURCE = Path(__file__).with_name("backend.cpp")
BUILT = Path(__file__).parents[2] / "build" / "device"
COMPILER = os.environ.get("CXX", "c++")
NAME = "privateuseone"


def _compiled():
    key = hashlib.sha256(SOURCE.read_bytes() + torch.__file__.encode() + torch.__version__.encode())
    library = BUILT / f"{key.hexdigest()[:12]}.so"
    if not library.exists():
        BUILT.mkdir(parents=True, exist_ok=True)
        home, partial = Path(torch.__file__).parent, library.with_suffix(f".{os.getpid()}")
        flags = ["-std=c++20", "-O0", "-w", "-shared", "-fPIC", f"-I{home / 'include'}"]
        flags.append(f"-D_GLIBCXX_USE_CXX11_ABI={int(torch.compiled_with_cxx11_abi())}")
        flags.append(f"-DBEFORE_TORCH_2_7={int(torch.__version__ < '2.7')}")
        links = [f"-L{home / 'lib'}", f"-Wl,-rpath,{home / 'lib'}", "-lc10", "-ltorch_cpu"]
        subprocess.run([COMPILER, SOURCE, *flags, "-o", partial, *links], check=True)
        partial.replace(library)  # whole, as another process of the tests may be waiting for it
    return library


@functools.cache
def _library():
    library = ctypes.CDLL(str(_compiled()))
    module = types.ModuleType(f"torch.{NAME}")
    vars(module).update(
        is_available=lambda: True,
        is_initialized=lambda: True,
        _is_in_bad_fork=lambda: False,
        device_count=lambda: 1,
        current_device=lambda: 0,
        device=lambda device: contextlib.nullcontext(),
        # A draw without a generator uses the host's.
        manual_seed_all=lambda seed: None,
        get_rng_state=lambda device=None: torch.get_rng_state(),
        set_rng_state=lambda state, device=None: None,
        get_amp_supported_dtype=lambda: [torch.float16],
    )
    torch._register_device_module(NAME, module)
    return library


def device():
    """Register the backend in this process, for good."""
    _library()
    return torch.device(NAME, 0)


def transfers():
    """So far: the reads from the device, the uploads that block, and the numbers read."""
    names = "reads", "uploads", "entries_read"
    return torch.tensor([ctypes.c_long.in_dll(_library(), name).value for name in names])
