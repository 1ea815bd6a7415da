"""`python -m sejax.main --config configs/av_rn18.py`: the same as `sejax train`."""

import sys

from sejax.cli import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
