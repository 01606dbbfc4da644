"""`python -m bvarjax`."""

from bvarjax.cli.main import main

if __name__ == "__main__":
    raise SystemExit(main())
