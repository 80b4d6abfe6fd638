"""A backend on array-api-strict, made as a user would make one."""

import array_api_strict
import scipy.special

import sqmc_xp as sx


class Special:
    """Plays the part of a device library's own special functions, so it makes no transfers."""

    def __getattr__(self, name):
        def function(*arrays):
            (device,) = {array.device for array in arrays}
            result = getattr(scipy.special, name)(*(array._array for array in arrays))
            return type(arrays[0])._new(result, device=device)

        return function


def strict_backend(device):
    # One of the two has special functions of its own. The other goes through the host.
    special = Special() if device == "device1" else None
    return sx.Backend(array_api_strict, array_api_strict.Device(device), special=special)
