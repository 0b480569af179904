"""The process that calls one function of a PyTorch script: a JSON request in, a line of JSON out."""
import importlib
import json
import resource
import sys
from pathlib import Path

import torch


def resident_bytes(field):
    # On Linux ru_maxrss starts from the size of the parent process, and these fields do not.
    status = Path("/proc/self/status")
    if status.exists():
        return 1024 * int(status.read_text().split(f"{field}:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


request = json.load(sys.stdin)
torch.set_num_threads(request["threads"])
torch.set_flush_denormal(True)
torch.manual_seed(0)
script = importlib.import_module(request["script"])
start = resident_bytes("VmRSS")
result = getattr(script, request["call"])(**request["parameters"])
if request["call"] == "measure":
    result.update(startBytes=start, peakBytes=resident_bytes("VmHWM"))
print(json.dumps(result))
