"""`python -m buhda_dask` is the `buhda` command."""

from .cli.main import main

if __name__ == "__main__":
    main()
