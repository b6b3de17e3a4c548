"""`python -m diffxi.train`, which is the same as `diffxi train`."""

from diffxi.cli import main

if __name__ == "__main__":
    main(only_train=True)
