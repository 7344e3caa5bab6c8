"""`python -m lri_cuda`."""

from lri_cuda._cli import main

if __name__ == "__main__":
    raise SystemExit(main())
