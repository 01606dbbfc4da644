"""Options for XLA that come from the environment. One is set at import, so nothing here may import JAX."""

import os
import re

LOOP_OPTION = "xla_cpu_small_while_loop_byte_threshold=200000"
OWN_OPTIONS = "BVARJAX_XLA_OPTIONS"
_NEWER_GENERATOR = "xla_cpu_use_fusion_emitters=true"


def request_fused_loops() -> None:
    """Ask XLA to compile small CPU loops as single kernels, which halves a sweep's time.

    XLA reads the option when its back end starts. The user's own flags are kept, and their own
    `xla_backend_extra_options` wins. Results do not depend on it.
    """
    flags = os.environ.get("XLA_FLAGS", "")
    from_file = flags.strip() and not flags.lstrip().startswith("--")
    if not from_file and "xla_backend_extra_options" not in flags:
        os.environ["XLA_FLAGS"] = f"{flags} --xla_backend_extra_options={LOOP_OPTION}".strip()


def adopt_generator_switch() -> None:
    """Move the switch for XLA's newer code generator from `XLA_FLAGS` to the package's own options.

    It only restates XLA's default, for the package's sake, and an XLA that no longer knows it ends the process.
    """
    flags = os.environ.get("XLA_FLAGS", "")
    if f"--{_NEWER_GENERATOR}" in flags.split():
        os.environ["XLA_FLAGS"] = flags.replace(f"--{_NEWER_GENERATOR}", "").strip()
        os.environ[OWN_OPTIONS] = f"{_NEWER_GENERATOR} {os.environ.get(OWN_OPTIONS, '')}".strip()


def chosen_options() -> dict[str, bool | int | str]:
    """The compiler options that the user has set for the package's programs, as words of the form name=value."""
    options: dict[str, bool | int | str] = {}
    for name, text in re.findall(r"(\w+)=(\S+)", os.environ.get(OWN_OPTIONS, "")):
        options[name] = text == "true" if text in ("true", "false") else int(text) if text.isdecimal() else text
    return options
