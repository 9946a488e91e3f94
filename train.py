"""`python train.py ...` is `fdiv train ...`."""

import sys

from fdiv_torch.cli import main

if __name__ == "__main__":
    main(["train", *sys.argv[1:]])
