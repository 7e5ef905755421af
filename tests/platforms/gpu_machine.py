"""The start of each of `gpu.sh`'s reports: describe the machine, or say what it lacks. Then compile
the host's kernels on all cores, so that the processes which follow need not each do that."""

import importlib.metadata
import platform
import sys
import time

from support.cuda_stand_in import has_real_gpu

PACKAGES = ("numpy", "numba", "cupy", "nvidia-cuda-nvrtc", "torch", "jax")


def describe_gpus():
    from cupy.cuda import nvrtc, runtime

    driver = runtime.driverGetVersion()
    major, minor = nvrtc.getVersion()
    print(f"- A driver for CUDA {driver // 1000}.{driver % 1000 // 10}; NVRTC {major}.{minor}")
    for number in range(runtime.getDeviceCount()):
        device = runtime.getDeviceProperties(number)
        print(
            f"- GPU {number}: {device['name'].decode()}, sm_{device['major']}{device['minor']}, "
            f"{device['multiProcessorCount']} multiprocessors, "
            f"{device['totalGlobalMem'] / 2**30:.0f} GiB"
        )


def main():
    print(f"- Python {platform.python_version()} on {platform.platform()}")
    found = {(one.name, one.version) for one in importlib.metadata.distributions()}
    wanted = [f"{name} {version}" for name, version in found if str(name).startswith(PACKAGES)]
    print(f"- {', '.join(sorted(wanted))}")
    if not has_real_gpu():
        sys.exit("\nThere is no GPU: no NVIDIA driver with a device was found.")
    try:
        import tailbite
        import tailbite_client  # noqa: F401
        import tailbite_service._http.app  # noqa: F401
        from benchmarks.measuring import hardware
        from tailbite._engine.warming import load_all_kernels

        cores = tailbite.Decoder("wimax", backend="cuda").threads
    except ImportError as error:
        sys.exit(
            f"\nA package is missing or does not fit: {error}. NumPy, Numba, SciPy and CuPy must "
            f"be installed. `make wheelhouse` gathers the others, on a machine with a network."
        )
    except tailbite.BackendError as error:
        sys.exit(f"\n{error}")
    print(f"- {cores} cores of {hardware()}")
    describe_gpus()
    start = time.perf_counter()
    load_all_kernels(most_helpers=15)
    print(f"- tailbite {tailbite.__version__}, ready in {time.perf_counter() - start:.0f} s")


if __name__ == "__main__":
    main()
