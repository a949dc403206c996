"""`torchpeps dispersion` as a script, for `python` and `torchrun`. See --help."""

import sys

from torchpeps.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["dispersion", *sys.argv[1:]]))
