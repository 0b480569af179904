"""Names the libraries that this Python runs."""
import ctypes
import platform

import torch


def ask_openblas(function, result=ctypes.c_char_p):
    """Calls into the OpenBLAS that PyTorch is linked with. None if it has another BLAS."""
    call = getattr(ctypes.CDLL(torch._C.__file__), function, None)
    if call is None:
        return None
    call.restype = result
    value = call()
    return value.decode() if isinstance(value, bytes) else value


def measure():
    parts = [f"PyTorch {torch.__version__} (threads: {torch.get_num_threads()})"]
    if config := ask_openblas("openblas_get_config"):
        threads = ask_openblas("openblas_get_num_threads", ctypes.c_int)
        parts.append(f"{' '.join(config.split()[:2])} (threads: {threads})")
    elif torch.backends.mkl.is_available():
        parts.append("MKL")
    else:
        parts.append("a BLAS that is neither OpenBLAS nor MKL")
    return {"versions": ", ".join([*parts, f"Python {platform.python_version()}"])}
