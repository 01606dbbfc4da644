"""The one option that XLA takes only from the environment. It is set at import, so nothing here may import JAX."""

import os

LOOP_OPTION = "xla_cpu_small_while_loop_byte_threshold=200000"


def request_fused_loops() -> None:
    """Ask XLA to compile small CPU loops as single kernels, which halves a sweep's time.

    XLA reads the option when its back end starts. The user's own flags are kept, and their own
    `xla_backend_extra_options` wins. Results do not depend on it.
    """
    flags = os.environ.get("XLA_FLAGS", "")
    from_file = flags.strip() and not flags.lstrip().startswith("--")
    if not from_file and "xla_backend_extra_options" not in flags:
        os.environ["XLA_FLAGS"] = f"{flags} --xla_backend_extra_options={LOOP_OPTION}".strip()
