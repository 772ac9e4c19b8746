from scorestab.cli import main

raise SystemExit(main())
