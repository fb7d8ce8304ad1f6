import sys

from monai_consema.cli import main

if __name__ == "__main__":
    sys.exit(main())
