"""The XLA option that lets JAX before 0.12 compile a filter's loop into one kernel."""

import os
from collections.abc import MutableMapping
from importlib import metadata

OPT_OUT = "JKF_NO_XLA_FLAGS"
_FLAG = "--xla_backend_extra_options="
_OPTION = "xla_cpu_small_while_loop_byte_threshold"


def allow_fused_loops(environment: MutableMapping[str, str] = os.environ, jaxlib: str | None = None) -> None:
    """Raise the size up to which XLA fuses a loop, keeping every flag that the user set.

    XLA reads its flags at the first computation, so nothing in jkf may make an array at import.
    """
    version = tuple(int(part) for part in (jaxlib or metadata.version("jaxlib")).split(".")[:2])
    flags = environment.get("XLA_FLAGS", "")
    if version >= (0, 12) or environment.get(OPT_OUT, "0") not in ("", "0") or _OPTION in flags:
        return
    option = f"{_FLAG}{_OPTION}=1000000"
    # A repeated flag would replace the user's options, so ours joins their list.
    merged = flags.replace(_FLAG, f"{option},") if _FLAG in flags else f"{flags} {option}"
    environment["XLA_FLAGS"] = merged.strip()
