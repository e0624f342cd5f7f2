"""`python -m buhda_dask` is the `buhda` command."""

from _buhda_command import main

if __name__ == "__main__":
    main()
