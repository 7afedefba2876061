"""`python -m sgdlm`: the same as the `sgdlm` command."""

from sgdlm.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
