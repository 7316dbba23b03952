"""The same as `epikoop train`."""

import sys

from epikoop.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
