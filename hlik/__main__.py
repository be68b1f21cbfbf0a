from hlik.cli import main

raise SystemExit(main())
