import runpy
import sys

from tests import software_gpu

if len(sys.argv) < 2 + (is_module := sys.argv[1:2] == ["-m"]):
    sys.exit(software_gpu.__doc__)
if lack := software_gpu.lack():
    sys.exit(f"The software GPU needs {lack}.")
device = software_gpu.install()
del sys.argv[: 1 + is_module]
try:
    if is_module:
        runpy.run_module(sys.argv[0], run_name="__main__", alter_sys=True)
    else:
        runpy.run_path(sys.argv[0], run_name="__main__")
finally:
    device.raise_faults()
