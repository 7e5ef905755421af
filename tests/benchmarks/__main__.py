"""Run the named benchmarks, or all of them: `python -m benchmarks [NAME...]`."""

import importlib
import sys

from .measuring import hardware

NAMES = (
    "workloads",
    "sizes",
    "frames",
    "lengths",
    "peers",
    "scaling",
    "input_forms",
    "lists",
    "gsm_list",
    "streams",
    "research",
    "blind_search",
    "detection",
    "diagnosis",
    "cluster",
    "service",
    "small_requests",
    "large_json",
    "text_files",
    "paper_table",
    "tuning",
    "cuda_code",
    "cuda_host",
    "sharing",
    "gpu",
)

if unknown := set(sys.argv[1:]) - set(NAMES):
    sys.exit(f"no benchmark is named {min(unknown)}; there are {', '.join(NAMES)}")
print(hardware())
for name in sys.argv[1:] or NAMES:
    print(f"\n## {name}", flush=True)
    importlib.import_module(f"{__package__}.{name}").main()
