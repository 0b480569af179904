"""Names the libraries that this Python runs."""
import platform

import torch


def measure():
    blas = torch.__config__.show().partition("BLAS_INFO=")[2].partition(",")[0] or "unknown"
    build = f"BLAS: {blas}, {torch.backends.cpu.get_cpu_capability()}, threads: {torch.get_num_threads()}"
    return {"versions": f"PyTorch {torch.__version__} ({build}), Python {platform.python_version()}"}
