"""`python -m jaxdfo`."""

from jaxdfo.cli.main import main

if __name__ == "__main__":
    raise SystemExit(main())
