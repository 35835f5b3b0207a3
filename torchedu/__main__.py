from torchedu.cli.main import main

raise SystemExit(main())
