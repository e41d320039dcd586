from bayespanel.cli import main

raise SystemExit(main())
