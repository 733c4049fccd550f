"""``python -m cwb`` is the ``cwb`` command."""

from cwb.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
