from jkf.cli.main import main

raise SystemExit(main())
