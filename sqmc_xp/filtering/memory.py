"""Refusing work that cannot fit, before it starts."""

from sqmc_xp.backends import Backend

_TRIFLE = 2**24  # bytes that are not worth asking the system about


def require_room(backend: Backend, n_bytes: int, request: str, way_out: str) -> None:
    """Raise a `ValueError` if the backend does not have `n_bytes` free."""
    if n_bytes > _TRIFLE and n_bytes > (free := backend.free_memory()):
        raise ValueError(
            f"{request} needs about {n_bytes / 1e9:,.2f} GB of memory, "
            f"and {free / 1e9:,.2f} GB is free. {way_out}"
        )


def fits_budget(backend: Backend, n_bytes: int) -> bool:
    """Tell whether a result may hold `n_bytes` without the user having asked for it."""
    return n_bytes <= backend.memory_budget()
