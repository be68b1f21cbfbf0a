from hlik.cli.commands import main

raise SystemExit(main())
