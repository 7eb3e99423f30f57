"""`python -m bayes_ldv`, which is the `bayes-ldv` command."""

import sys

from bayes_ldv._cli.main import main

if __name__ == "__main__":
    sys.exit(main())
