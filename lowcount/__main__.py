from lowcount.cli import main

raise SystemExit(main())
