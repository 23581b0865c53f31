"""`python -m s2x` is the command `s2x`."""

from s2x._cli import main

raise SystemExit(main())
