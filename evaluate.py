"""The same as `epikoop evaluate`."""

import sys

from epikoop.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["evaluate", *sys.argv[1:]]))
