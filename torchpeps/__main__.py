import sys

from torchpeps.cli.main import main

sys.exit(main())
