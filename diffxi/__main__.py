"""`python -m diffxi`, which is the same as `diffxi`."""

from diffxi.cli import main

if __name__ == "__main__":
    main()
