"""`python -m scorestab`, which is the command line."""

from scorestab.cli import main

raise SystemExit(main())
